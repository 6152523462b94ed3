"""`jsmjls simulate`."""

from ..errors import InputError
from .options import ControllerFile, Json, Law, ProblemFile, Whole
from .output import show
from .startup import open_closed_loop, open_problem, source_of_gains


def simulate(
    file: ProblemFile,
    /,
    *,
    controller: ControllerFile = None,
    law: Law = None,
    paths: Whole = 10_000,
    seed: Whole = 0,
    span: float | None = None,
    kalman: bool = False,
    period: float | None = None,
    json: Json = False,
) -> None:
    """Estimate a controller's cost by Monte Carlo.

    With neither `--controller` nor `--law`, this runs the file's gains if it has any, and
    otherwise the default law.

    Example: `jsmjls simulate examples/outage.toml --law age --paths 20000`

    Parameters
    ----------
    paths
        The number of random paths.
    seed
        The same seed gives the same paths.
    span
        Where to cut an infinite horizon. By default, once the closed loop has settled.
    kalman
        Run the Kalman filter along each path, in place of the controller's observer.
    period
        Sample this often and hold the control in between, while jumps come at any time.
    """
    if controller is not None and law is not None:
        raise InputError("give either --controller or --law, not both")
    if paths < 2:
        raise InputError(f"--paths: a standard error needs 2 or more, got {paths}")
    if period is not None and not 0 < period < float("inf"):
        raise InputError(f"--period: must be a positive number, got {period:g}")
    if law:
        problem, gains = open_problem(file), None
    else:
        problem, gains = open_closed_loop(file, controller, period=period)
    from ..report.tables import Table
    from ..report.words import cost_name
    from ..studies.simulate import simulate
    from ..studies.solve import solve

    source = source_of_gains(controller)
    if gains is None:
        solution = solve(problem, law=law)
        gains, source = solution.controller, f"the {solution.law} law"
    result = simulate(
        problem, gains, paths=paths, seed=seed, span=span, kalman=kalman, period=period
    )
    cost, error = float(result.cost), float(result.standard_error)
    run = {"controller": source, "paths": paths, "seed": seed, "span": float(result.span)}
    if kalman:
        run["kalman"] = True
    if period is not None:
        run["period"] = period
    rows = [(cost_name(problem), cost), ("standard error", float(f"{error:.2g}")), *run.items()]
    show({"cost": cost, "standard_error": error, **run}, Table(rows), json=json)
