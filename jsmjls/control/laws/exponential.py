"""The exponential law: the optimum if every stay were exponential, with its mode's mean."""

import dataclasses

from ...chains.phases import memoryless_chain
from ...model.problem import Problem
from ..chained import on_phases
from ..discrete import solvers as discrete
from ..refinement import Options, settle
from .age import optimum
from .design import Design


def design(problem: Problem, options: Options) -> Design:
    options = dataclasses.replace(options, tabulates=True)  # its gains are still to be priced
    if problem.dt is not None:
        return Design(*discrete.exponential_law(problem, options), is_true=False)
    chains = on_phases(problem, memoryless_chain)
    found, effort = settle(optimum, problem, lambda _: chains, options=options, on_grid=False)
    return Design(found, effort, is_true=False)
