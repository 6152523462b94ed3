"""The levels of probability at which a distribution marks out its shape.

Between two neighbouring landmarks a density is smooth in log time, however narrow or wide it is as
a whole. So quadrature on them misses no peak, and reaches a mean that lies far out in the tail.
"""

import math

import numpy as np

# Normal scores, from a probability of 1e-13 of having ended to one of 1e-300 of lasting on.
SCORES = np.concatenate([np.arange(-18, 24) * 0.4, np.geomspace(9.7, 37, 22)])
MEDIAN = 18  # the index of the score zero


def _cumulative_hazard(score: float) -> float:
    rarer = math.erfc(abs(score) / math.sqrt(2)) / 2
    return -math.log1p(-rarer) if score < 0 else -math.log(rarer)


HAZARDS = np.array([_cumulative_hazard(score) for score in SCORES])  # -log survival at each score
PROBABILITIES = -np.expm1(-HAZARDS)
