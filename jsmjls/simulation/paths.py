"""One random path of the closed loop, with jump times drawn from the real distributions.

A path goes from event to event: a jump, a report of the mode, a sample, or a time to be recorded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..distributions.base import Scalar
from ..limits import MAX_PATH_STEPS
from ..model.stays import Jump
from ..numerics.segments import square_root
from .clock import Clock, lasting, on_clock
from .loop import Loop, Situation
from .motion import Motion, Samples, moved, normal, reset_estimate, times
from .start import first_mode_and_age, stay_beyond
from .stays import stay_sampler
from .steps import Memo, Stretch, cross


class Visit(NamedTuple):
    """The stay in progress, and how many came before it."""

    situation: Situation
    entered: Scalar
    leaves: Scalar
    following: Int[Array, ""]
    number: Int[Array, ""]
    report_due: Scalar | None  # under late detection; infinite once the report is made


class Record(NamedTuple):
    """A path at the given times. `time` falls short if it overflowed or ran out of steps."""

    time: Float[Array, "times"]
    cost: Float[Array, "times"]
    state: Float[Array, "times states"]
    control: Float[Array, "times inputs"]
    mode: Int[Array, "times"]
    age: Float[Array, "times"]
    estimate: Float[Array, "times states"] | None
    report: Int[Array, "times"] | None


Path = tuple[Visit, Motion]


def sample_path(
    loop: Loop, memo: Memo | None, stops: Float[Array, "times"], key: PRNGKeyArray
) -> Record:
    """Follow one path through `stops`, which never decrease.

    What happens at a stop comes after its record. But on a clock a sample comes before the record,
    as does a jump at the same instant.
    """
    problem, detection = loop.problem, loop.problem.detection
    mode_key, state_key, jump_key, noise_key = jax.random.split(key, 4)
    report_key, sensor_key = jax.random.fold_in(key, 4), jax.random.fold_in(key, 5)
    draw_stay = stay_sampler(problem.process)
    clock = None if loop.period is None else Clock(loop, noise_key, sensor_key)

    def is_over(path: Path) -> Array:
        return (path[0].leaves <= path[1].time) & (path[0].number < MAX_PATH_STEPS)

    def jump(path: Path) -> Path:
        visit, motion = path
        stay = draw_stay(jax.random.fold_in(jump_key, visit.number), visit.following)
        return _entered(loop, visit, motion, stay)

    def advance(path: Path, stop: Scalar) -> Path:
        visit, motion = jax.lax.while_loop(is_over, jump, path)
        end = jnp.minimum(visit.leaves, stop)
        if detection is not None:
            visit, motion = _detected(loop, visit, motion, report_key)
            end = jnp.minimum(end, visit.report_due)  # type: ignore[arg-type]
        if clock is not None:
            motion = clock.run(motion, visit.situation, end)
            if problem.dt is not None:
                return visit, motion
            end = jnp.minimum(end, clock.next_sample(motion))
        stretch = Stretch(visit.situation, motion.time, end, stops[-1])
        filtering = motion.covariance if clock is None else None
        crossing = cross(loop, stretch, filtering, memo)
        motion = moved(loop, motion, crossing.segment, noise_key)
        if filtering is not None:
            motion = motion._replace(covariance=crossing.covariance)
        return visit, motion._replace(time=crossing.time, steps=motion.steps + crossing.steps)

    def reach(path: Path, stop: Scalar) -> tuple[Path, Record]:
        def under_way(path: Path) -> Array:
            motion = path[1]
            unfinished = motion.time < stop
            if clock is not None:
                unfinished |= clock.is_due(motion)
            return unfinished & (motion.steps < MAX_PATH_STEPS) & (motion.cost < jnp.inf)

        path = jax.lax.while_loop(under_way, lambda path: advance(path, stop), path)
        return path, _record(loop, *path)

    visit = _first_visit(loop, mode_key, jump_key)
    return jax.lax.scan(reach, (visit, _first_motion(loop, visit, state_key)), stops)[1]


def _first_visit(loop: Loop, mode_key: PRNGKeyArray, jump_key: PRNGKeyArray) -> Visit:
    """At time zero the controller knows the mode and its age, so no report is due."""
    process, key = loop.problem.process, jax.random.fold_in(jump_key, 0)
    mode, age = first_mode_and_age(process, loop.problem.dt, mode_key)
    if process.steady or process.initial_age is not None:
        # In discrete time a stay that ends on this very step, but for rounding, is over.
        lasted = age if loop.problem.dt is None else age * (1 + 1e-13)
        length, following = stay_beyond(process, mode, lasted, key)
    else:
        length, following = stay_sampler(process)(key, mode)
    leaves = on_clock(loop, lasting(loop, length - age))
    due = None if loop.problem.detection is None else jnp.asarray(jnp.inf)
    return Visit(Situation(mode, mode, 0 - age), 0 - age, leaves, following, jnp.ones((), int), due)


def _first_motion(loop: Loop, visit: Visit, key: PRNGKeyArray) -> Motion:
    problem, zero, none = loop.problem, jnp.zeros(()), jnp.zeros((), int)
    x, z = problem.start_mean(), None
    if loop.estimates:
        z = x if loop.kalman else loop.model.start
    if problem.X0 is not None or problem.P0 is not None:
        x += normal(key, square_root(problem.start_covariance()))
    covariance = problem.start_covariance() if loop.kalman else None
    if loop.period is None:
        return Motion(zero, loop.joined(x, z, 1), zero, none, covariance, None)
    samples = Samples(none, visit.situation.mode, z, z)
    return Motion(zero, loop.joined(x, None, 1), zero, none, covariance, samples)


def _entered(loop: Loop, visit: Visit, motion: Motion, stay: Jump) -> Path:
    """The jump at the end of `visit`, into a stay of the given length and sequel."""
    problem, mode, time = loop.problem, visit.following, visit.leaves
    if problem.reset is not None:
        x = times(problem.reset[mode], motion.state[: problem.states])
        motion = motion._replace(state=motion.state.at[: problem.states].set(x))
    situation, leaves = visit.situation._replace(mode=mode), time + lasting(loop, stay[0])
    visit = Visit(situation, time, on_clock(loop, leaves), stay[1], visit.number + 1, None)
    if problem.detection is None:
        return _told(loop, visit, motion, mode, time)
    delay = problem.detection.delay[mode]
    due = on_clock(loop, time + jnp.where(delay > 0, lasting(loop, delay), 0))
    return visit._replace(report_due=due), motion


def _detected(loop: Loop, visit: Visit, motion: Motion, key: PRNGKeyArray) -> Path:
    """Make the report of this stay, if it is due."""
    detection, (report, before, _) = loop.problem.detection, visit.situation
    assert detection is not None and visit.report_due is not None
    if detection.confusion is not None:
        odds = detection.confusion[report]
        report = jax.random.choice(jax.random.fold_in(key, visit.number), len(odds), p=odds)
    is_due = visit.report_due <= motion.time
    visit = visit._replace(report_due=jnp.where(is_due, jnp.inf, visit.report_due))
    return _told(loop, visit, motion, jnp.where(is_due, report, before), motion.time)


def _told(loop: Loop, visit: Visit, motion: Motion, report: Int[Array, ""], time: Scalar) -> Path:
    """The controller hears `report`. Its age starts again if that is news."""
    mode, before, since = visit.situation
    if loop.estimates and loop.period is None:
        z, covariance = motion.state[loop.own], motion.covariance
        z, covariance = reset_estimate(loop, before, report, z, covariance)
        motion = motion._replace(state=motion.state.at[loop.own].set(z), covariance=covariance)
    situation = Situation(mode, report, jnp.where(report == before, since, time))
    return visit._replace(situation=situation), motion


def _record(loop: Loop, visit: Visit, motion: Motion) -> Record:
    time, situation, estimate = motion.time, visit.situation, None
    if loop.estimates:
        estimate = motion.state[loop.own] if motion.samples is None else motion.samples.estimate
    x, u = motion.state[: loop.problem.states], times(loop.control(time, situation), motion.state)
    report = None if loop.problem.detection is None else situation.reported
    return Record(time, motion.cost, x, u, situation.mode, time - visit.entered, estimate, report)
