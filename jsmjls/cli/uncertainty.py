"""`jsmjls uncertainty`."""

from ..errors import InputError
from .options import ControllerFile, Json, Law, ProblemFile, Whole
from .output import show
from .startup import open_closed_loop, open_problem

_RECORD = ("cost", "standard_error", "interval", "unstable_share", "contributions", "level")


def uncertainty(
    file: ProblemFile,
    /,
    *,
    controller: ControllerFile = None,
    law: Law = None,
    draws: Whole = 1000,
    level: float = 0.9,
    seed: Whole = 0,
    json: Json = False,
) -> None:
    """Show what the sampling error of an estimated process does to the cost.

    The problem's process must come from `jsmjls estimate --out`. With `--controller` the gains are
    held fixed, and otherwise the law is designed again for each draw.

    Example: `jsmjls uncertainty reactor.toml --controller gains.csv`

    Parameters
    ----------
    draws
        The number of processes to draw around the estimate.
    level
        The probability of the interval.
    seed
        The same seed gives the same draws.
    """
    if controller is not None and law is not None:
        raise InputError("give either --controller or --law, not both")
    problem, gains = (
        open_closed_loop(file, controller) if controller else (open_problem(file), None)
    )
    from ..report.tables import Table
    from ..report.words import cost_name
    from ..studies.uncertainty import uncertainty

    result = uncertainty(problem, gains, draws=draws, level=level, seed=seed, law=law)
    rows = [
        (cost_name(problem), result.cost),
        ("standard error", float(f"{result.standard_error:.2g}")),
        (f"{100 * level:g}% interval", "{:.5g} to {:.5g}".format(*result.interval)),
        ("unstable draws", f"{round(result.unstable_share * draws):,} of {draws:,}"),
        ("gains", "designed for each draw" if controller is None else str(controller)),
    ]
    shares = [(mode, f"{share:.1%}") for mode, share in result.contributions.items()]
    endless = "The standard error leaves out the draws of infinite cost: go by the interval."
    show(
        {name: getattr(result, name) for name in _RECORD} | {"draws": draws, "seed": seed},
        Table(rows),
        Table(shares, ("stays in", "share of the variance")),
        endless if float("inf") in result.costs else "",
        json=json,
    )
