"""Any gains with any observer, as a plain problem in [x; e].

The predictor z+ = A z + B u + drift + H (y - C z) gives the same matrices as the continuous
observer does.
"""

import functools

from jaxtyping import Array, Float

from ...model.controller import Controller
from ...model.observer import Observer
from ...model.problem import Problem
from ...numerics.arrays import compiled, replaced
from ...ode.effort import Effort
from ..chained import Chains
from ..output_feedback.loop import joined
from ..output_feedback.sensors import Sensors
from .stepped import Stepped, on_steps


def on_true_loop(
    problem: Problem, controller: Controller, effort: Effort, extended: bool = False
) -> Chains:
    """`on_steps` for the whole loop."""
    if problem.C is None:
        return on_steps(problem, replaced(controller, observer=None), effort, extended)
    assert controller.observer is not None
    extended = extended or controller.observer.drift is not None
    return with_observer(on_steps(problem, controller, effort, extended), problem, controller)


def with_observer(chains: Chains, problem: Problem, controller: Controller) -> Chains:
    """In the state [x; e], or [x; e; 1]."""
    observer, sensors, mean = controller.observer, Sensors.of(problem), problem.start_mean()
    fine, coarse = chains
    coarse = None if coarse is None else _joined(coarse, sensors, observer, mean)
    return Chains(_joined(fine, sensors, observer, mean), coarse)


@functools.partial(compiled, runs_briefly=True)
def _joined(
    problem: Stepped, sensors: Sensors, observer: Observer, mean: Float[Array, "states"]
) -> Stepped:
    whole = joined(problem, sensors, observer, mean)
    gains = problem.given(observer.gains, observer.ages)
    return replaced(whole, plant=replaced(whole.plant, gains=gains))
