"""The page that `jsmjls compare --report` writes."""

import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes

from .. import __version__
from ..distributions.base import Scalar, time_of_survival
from ..errors import InputError, SolveError
from ..files import atomic_path
from ..fitting.markovianize import design_model
from ..model.curves import Piecewise
from ..model.problem import Problem
from ..model.process import Process
from ..model.slots import holding_paths
from ..model.stays import Stay
from ..numerics.arrays import compiled, map_alike
from ..progress import progress
from ..studies.compare import Comparison
from ..studies.moments import moments
from ..studies.sensitivity import sensitivity
from . import control_plots, holding_plots, html, results, study_plots
from .axes import plain
from .html import element, plot, row

_MOST_PANELS = 12  # in one section
_ROWS = 10
_RARE = 0.002  # the probability of the longest stay that a plot shows


def write_report(
    problem: Problem, comparison: Comparison, path: str | os.PathLike[str], *, title: str
) -> None:
    """Write the page. A section that cannot be computed says why, and spoils no other."""
    report = _Report(problem, comparison)
    sections = {
        "Laws": report.laws,
        "Gains": report.gains,
        "State": report.state,
        "Holding times": report.holding_times,
        "Sensitivity": report.sensitivities,
    }
    parts = [element("p", _summary(problem))]
    with progress("Writing the report", len(sections)) as advance:
        for heading, section in sections.items():
            parts.append(element("h2", heading))
            try:
                parts.extend(section())
            except (InputError, SolveError) as error:
                parts.append(element("p", f"Not computed: {error}."))
            advance(1)
    parts.append(element("footer", f"jsmjls {__version__}"))
    with atomic_path(path) as scratch:
        scratch.write_text(html.page(title, parts), encoding="utf-8")


class _Report:
    """The sections, for the first law in the comparison: the one that sees most."""

    def __init__(self, problem: Problem, comparison: Comparison):
        self.problem, self.comparison = problem, comparison
        self.law, solution = next(iter(comparison.items()))
        self.controller = solution.controller

    def laws(self) -> Iterator[str]:
        comparison = self.comparison
        yield element(
            "p",
            "The true cost is on the problem's own holding times. The predicted cost is on the "
            "model that the law was designed for.",
        )
        chart = plot("The true cost of each law", _on(study_plots.laws, comparison), height=1.7)
        yield row([html.table(results.comparison_table(self.problem, comparison)), chart])
        yield from (element("p", note) for note in results.comparison_notes(comparison))

    def gains(self) -> Iterator[str]:
        controller, names = self.controller, self.problem.process.names
        ages = self._long_stays()
        longest = max(filter(math.isfinite, ages), default=None)
        entries = list(np.ndindex(self.problem.inputs, self.problem.states))
        panels: list[tuple[int | None, Any]] = [(None, entry) for entry in entries]
        note = ""
        if controller.ages is not None and isinstance(controller.gains, Piecewise):
            used = np.abs(controller.gains.values).max(axis=(0, 1, 3, 4)) > 0
            panels = [(m, entry) for entry in entries for m in range(len(names)) if used[m, *entry]]
            note = "" if used.all() else " Gains that are always zero are left out."

        def panel(mode: int | None, entry: tuple[int, int]) -> str:
            age = longest if mode is None else ages[mode] if math.isfinite(ages[mode]) else None
            draw = _on(control_plots.gains, controller, mode, entry=entry, max_age=age)
            return plot(f"Gain {entry} in {'each mode' if mode is None else names[mode]}", draw)

        yield element("p", f"The {self.law} law, u = K x.{note}{_cut(len(panels))}")
        yield row(panel(*each) for each in panels[:_MOST_PANELS])

    def state(self) -> Iterator[str]:
        found, states = moments(self.problem, self.controller), range(self.problem.states)
        yield element("p", f"Under the {self.law} law.{_cut(len(states))}")
        yield row(
            plot(f"The spread of state {state}", _on(control_plots.spread, found, state=state))
            for state in states[:_MOST_PANELS]
        )

    def holding_times(self) -> Iterator[str]:
        process = self.problem.process
        if not (given := process.holding_times()):
            yield element("p", "Every stay is exponential, or never ends.")
            return
        model = design_model(self.problem) if "occupancy" in self.comparison else process
        pairs = zip(holding_paths(self.problem), given, model.holding_times(), strict=True)
        panels = []
        for path, target, fitted in list(pairs)[:_MOST_PANELS]:
            exact = target.phase_count == fitted.phase_count
            title = plain(path) + ("" if exact else f", fitted at order {fitted.phase_count}")
            draw = _on(holding_plots.fit, fitted, None if exact else target, title=title)
            panels.append(plot(f"The density of {path}", draw))
        yield element(
            "p", f"Each density, with the occupancy law's fit where it has one.{_cut(len(given))}"
        )
        yield row(panels)

    def sensitivities(self) -> Iterator[str]:
        found = sensitivity(self.problem, law=self.law)
        yield element("p", f"Of the {self.law} law's cost, redesigned as each parameter moves.")
        chart = plot("The largest elasticities", _on(study_plots.sensitivities, found, count=_ROWS))
        yield row([html.table(results.sensitivity_table(found, _ROWS)), chart])

    def _long_stays(self) -> list[float]:
        """For each mode; not finite if it is never left."""
        longest = np.asarray(_long_stays(self.problem.process))
        return np.minimum(longest, np.asarray(self.problem.horizon)).tolist()


@compiled
def _long_stays(process: Process) -> Float[Array, "modes"]:
    def long(stay: Stay) -> Scalar:
        return time_of_survival(stay.log_survival, np.log(_RARE), stay.time_scale(), halvings=16)

    return map_alike(long, process.stays())


def _on(
    draw: Callable[..., Axes], *args: Any, title: str = "", **options: Any
) -> Callable[[Axes], object]:
    """A plot that waits for its axes."""
    return lambda ax: draw(*args, **options, ax=ax).set_title(title, fontsize="medium")


def _summary(problem: Problem) -> str:
    counts = {"mode": len(problem.process.names), "state": problem.states, "input": problem.inputs}
    sizes = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items()]
    horizon = "infinite horizon" if problem.stationary else f"horizon {float(problem.horizon):g}"
    return f"{', '.join(sizes)}, {horizon}{'' if problem.W is None else ', with noise'}."


def _cut(panels: int) -> str:
    return f" The first {_MOST_PANELS} of {panels} are shown." if panels > _MOST_PANELS else ""
