"""Solving the points of a sweep: in one compiled loop, and one by one where that is not enough."""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from ...chains.survey import NODES
from ...control.laws import LAWS
from ...control.laws.occupancy import fitted_process, with_orders
from ...control.outcome import Outcome
from ...control.refinement import Options, first_effort, refine
from ...distributions.base import HoldingTime, Scalar
from ...errors import Status
from ...limits import MAX_SWEEP_POINTS
from ...model.checks import working_bytes
from ...model.controller import Controller
from ...model.paths import replace, value_at
from ...model.problem import Problem
from ...model.slots import holding_paths
from ...numerics.arrays import compiled, is_wide
from ...ode.effort import Effort
from ...ode.plan import RECORD_NODES
from ..slopes import Sloped, is_priced_on_grid, true_cost, with_gradient
from .points import Columns

Rows = Float[np.ndarray, "points columns"]  # cost, error, status, and then the gradient
Fits = tuple[HoldingTime | None, ...]

_LEAST_CHUNK = 256  # points that one call has room for, on each device
_HOST_BYTES = 2**30  # for the points in progress, where a device does not say how much it has
_LOOSE_RTOL, _LOOSE_CELLS = 1e-3, 14
_WORTH_ANOTHER_TRY = (Status.TOO_MANY_STEPS, Status.UNRESOLVED, Status.DIVERGED)


class Capacity(NamedTuple):
    """What one machine wants of a job."""

    least: int  # points that it solves side by side
    most: int  # points in one task
    tasks: int  # that it runs at once


@dataclasses.dataclass(frozen=True)
class Job:
    """Points that share a program. `slopes` holds the paths and shapes of the gradient.

    With a `controller` its gains are priced at each point, and no law is designed.
    """

    problem: Problem
    fits: Fits
    law: str
    order: int | None
    rtol: float | None
    slopes: tuple[tuple[str, tuple[int, ...]], ...]
    memory: float | None
    controller: Controller | None = None
    points: int = MAX_SWEEP_POINTS  # in the whole sweep; no batch need be larger

    @classmethod
    def of(cls, problem: Problem, paths: tuple[str, ...], law: str, **options: Any) -> "Job":
        """Fit once the stays that no path moves. The others keep the order of their first fit."""
        fits: Fits = ()
        uses_fits = (
            options.get("controller") is None and LAWS[law].uses_fits and not problem.stationary
        )
        if uses_fits and not problem.process.most_phases:
            fitting = Options(order=options["order"])
            problem = with_orders(problem, fitting)
            moving = [*paths, *dict(options["slopes"])]
            fitted = zip(
                holding_paths(problem),
                fitted_process(problem, fitting).holding_times(),
                strict=True,
            )
            fits = tuple(
                None if any(path.startswith(f"{stay}.") for path in moving) else fit
                for stay, fit in fitted
            )
        return cls(problem, fits, law, **options)

    @property
    def on_grid(self) -> bool:
        return is_priced_on_grid(self.problem, self.controller, self.law)

    @property
    def options(self) -> Options:
        return Options(self.rtol, self.order, fits=self.fits)

    @property
    def point_bytes(self) -> int:
        """Roughly what one point needs: the integrator's arrays, and any tables that it keeps."""
        problem, modes, effort = self.problem, len(self.problem.process.names), self.effort
        phases = NODES * (effort.cells + 1) if self.on_grid else problem.process.most_phases or 1
        state = 8 * modes * phases * problem.states**2
        tables = effort.steps * state if self.slopes else 0  # of states, for the reverse pass
        if self.controller is None and self.law != "age":  # of gains, which are priced afterwards
            per_phase = self.law == "covariance"
            gains = state if per_phase else 8 * modes * (phases + problem.inputs * problem.states)
            tables += RECORD_NODES * effort.steps * gains
        working = 3 * working_bytes(modes * phases, problem.states)
        return working + (0 if problem.stationary else 4 * min(tables, int(effort.table_bytes)))

    @property
    def effort(self) -> Effort:
        """A loose `rtol` starts on a coarser grid. A point that misses it is solved again."""
        effort = first_effort(self.problem, self.options, eager=True)
        if self.on_grid and self.rtol is not None and self.rtol >= _LOOSE_RTOL:
            return dataclasses.replace(effort, cells=min(effort.cells, _LOOSE_CELLS))
        return effort

    @property
    def budget(self) -> float:
        """Bytes for the points in progress: `memory`, or else half of the device's own."""
        if self.memory is not None:
            return self.memory
        limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
        return _HOST_BYTES if limit is None else limit / 2

    def capacity(self, threads: int) -> Capacity:
        """Asked on the machine that will solve. Its threads share `memory`, and a GPU takes one
        task at a time."""
        devices = jax.local_device_count()
        if devices > 1 or is_wide():
            threads = 1
        tasks = int(np.clip(self.budget // (self.batch * self.point_bytes), 1, threads))
        return Capacity(self.batch * devices, self.chunk_size * devices, tasks)

    def rows(self, columns: Columns, count: int) -> tuple[Rows, float]:
        """The results at `count` points, and the seconds that they took."""
        began = time.perf_counter()
        rows = self._together(columns, count)
        cost, error, status = rows[:, :3].T
        coarse = error > self.options.tolerance(self.on_grid) * abs(cost)
        for index in np.flatnonzero(np.isin(status, _WORTH_ANOTHER_TRY) | coarse):
            rows[index] = self._alone({path: column[index] for path, column in columns.items()})
        return rows, time.perf_counter() - began

    @property
    def batch(self) -> int:
        """How many points a device solves side by side. A CPU is no faster for more than one."""
        if not is_wide():
            return 1
        fitting = 2 ** int(math.log2(max(self.budget / self.point_bytes, 1)))
        each = -(-self.points // jax.local_device_count())
        return min(fitting, 2 ** math.ceil(math.log2(each)))

    @property
    def chunk_size(self) -> int:
        """The most points in one call, for each device."""
        return max(_LEAST_CHUNK, self.batch)

    def _together(self, columns: Columns, count: int) -> Rows:
        devices, size = tuple(jax.local_devices()), self.chunk_size
        # Points are dealt out in turn, since neighbours tend to be equally hard.
        dealt = np.arange(size * len(devices)).reshape(size, -1).T
        values = {path: column[np.minimum(dealt, count - 1)] for path, column in columns.items()}
        inputs = self.problem, self.fits, values, (dealt < count).sum(axis=1), self.rtol
        static = {"devices": devices, "batch": self.batch, **self._static(self.effort)}
        rows = chunk(*inputs, self.controller, **static)
        return np.array(rows).swapaxes(0, 1).reshape(dealt.size, -1)[:count]

    def _alone(self, point: dict[str, Any]) -> Float[np.ndarray, "columns"]:
        """As a plain call would: with more steps, an implicit method, or a finer grid."""
        problem = replace(self.problem, point)
        if not self.slopes:
            return np.asarray(_row(true_cost(problem, self.controller, self.law, self.options), ()))

        def attempt(now: Options, effort: Effort) -> Sloped:
            inputs = problem, self.fits, self.controller, point, self.rtol, now.tightening
            return _point(*inputs, **self._static(effort))

        return np.asarray(
            _row(refine(attempt, problem, self.options, self.on_grid)[0], self.slopes)
        )

    def _static(self, effort: Effort) -> dict[str, Any]:
        return {"effort": effort, "law": self.law, "order": self.order, "slopes": self.slopes}


@compiled
def _point(
    problem: Problem,
    fits: Fits,
    controller: Controller | None,
    point: dict[str, Array],
    rtol: Scalar | None,
    tightening: Scalar | float,
    *,
    effort: Effort,
    law: str,
    order: int | None,
    slopes: tuple,
) -> Sloped:
    options = Options(rtol, order, effort=effort, tightening=tightening, fits=fits)

    def cost(steps: dict[str, Array]) -> Outcome:
        moved = replace(
            problem, {path: value + steps.get(path, 0) for path, value in point.items()}
        )
        for path in steps:
            if path not in point:
                moved = replace(moved, {path: value_at(moved, path) + steps[path]})
        return true_cost(moved, controller, law, options)

    endless = {"horizon"} if problem.stationary else set()
    return with_gradient(
        cost, {path: jnp.zeros(shape) for path, shape in slopes if path not in endless}
    )


def _row(found: Any, slopes: tuple) -> Float[Array, "columns"]:
    gradient = [jnp.ravel(found.gradient.get(path, jnp.nan)) for path, _ in slopes]
    return jnp.hstack([found.cost, found.error, found.status, *gradient])


@compiled
def chunk(
    problem: Problem,
    fits: Fits,
    values: dict[str, Float[Array, "devices chunk ..."]],
    counts: Int[Array, "devices"],
    rtol: Scalar | None,
    controller: Controller | None = None,
    *,
    devices: tuple,
    batch: int,
    **static: Any,
) -> Float[Array, "devices chunk columns"]:
    """Rows for the first `counts` points on each device, so one program serves any number."""
    width = 3 + sum(math.prod(shape) for _, shape in static["slopes"])

    def on_device(given: tuple, values: dict, counts: Array, rtol: Any) -> Array:
        problem, fits, controller = given

        def row(index: Array) -> Array:
            point = {path: column[0, index] for path, column in values.items()}
            return _row(
                _point(problem, fits, controller, point, rtol, 1.0, **static), static["slopes"]
            )

        def fill(number: Array, rows: Array) -> Array:
            first = number * batch
            new = row(first)[None] if batch == 1 else jax.vmap(row)(first + np.arange(batch))
            return jax.lax.dynamic_update_slice_in_dim(rows, new, first, axis=0)

        return jax.lax.fori_loop(
            0, -(-counts[0] // batch), fill, jnp.zeros((max(_LEAST_CHUNK, batch), width))
        )[None]

    if len(devices) > 1:
        shared, split = PartitionSpec(), PartitionSpec("devices")
        on_device = jax.shard_map(
            on_device,
            mesh=Mesh(np.array(devices), ("devices",)),
            in_specs=(shared, split, split, shared),
            out_specs=split,
            check_vma=False,
        )
    return on_device((problem, fits, controller), values, counts, rtol)
