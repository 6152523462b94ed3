"""Scalar plants on a chain, by dense linear algebra, and the renewal equations that check them."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg

import jsmjls as sm
from jsmjls.chains.ages import age_chains
from jsmjls.chains.survey import Pace

CELLS = (14, 20)


def alternating(first, second, **options):
    return sm.SemiMarkov([[0, 1], [1, 0]], [first, second], **options)


def grids(process, growths, horizon=np.inf, cells=CELLS):
    """The chains for plants whose x^2 grows at these rates."""
    growths = jnp.asarray(growths, float)
    chains, _ = age_chains(process, Pace(abs(growths), growths), jnp.asarray(horizon, float), cells)
    return [jax.tree.map(lambda leaf, i=i: leaf[i], chains) for i in range(len(cells))]


def generator(chain):
    modes, cells, nodes = chain.shape
    blocks = np.zeros((*chain.shape, *chain.shape))
    within, leave, arrive, exits, routes = map(
        np.asarray, (chain.within, chain.leave, chain.arrive, chain.exits, chain.routes)
    )
    for mode, cell in np.ndindex(modes, cells):
        blocks[mode, cell, :, mode, cell] = within[mode, cell]
        if cell + 1 < cells:
            onward = np.outer(leave[mode, cell], arrive[mode, cell + 1])
            blocks[mode, cell, :, mode, cell + 1] = onward
    blocks[..., 0, :] += np.einsum("mckb,mbj,jl->mckjl", exits, routes, arrive[:, 0])
    return blocks.reshape(modes * cells * nodes, -1)


def costate(chain, growths, weights, horizon=np.inf):
    """The expected integral of weight x^2 from x = 1, in each phase."""
    phases = chain.leave[0].size
    operator = generator(chain) + np.diag(np.repeat(growths, phases))
    source = np.repeat(weights, phases)
    if np.isinf(horizon):
        scale = abs(operator).max(axis=1)
        return np.linalg.solve(-operator / scale[:, None], source / scale)
    bordered = np.pad(np.column_stack([operator, source]), [(0, 1), (0, 0)])
    return scipy.linalg.expm(horizon * bordered)[:-1, -1]


def cost(chain, growths, weights, horizon=np.inf):
    return np.ravel(chain.initial) @ costate(chain, growths, weights, horizon)


def discounted_stay(log_survival, decay, age=0.0):
    """The integral of exp(-decay t) over the rest of a stay, by Simpson's rule in log time."""
    logs = np.linspace(-70, 5, 150_001) - np.log(abs(decay))
    t = np.exp(logs)
    with np.errstate(all="ignore"):
        exponents = log_survival(age + t) - log_survival(age) - decay * t
    return scipy.integrate.simpson(np.exp(exponents) * t, x=logs)


def renewal_costs(stays, growths, weights):
    """The cost from entering each of two alternating modes, given their `discounted_stay`."""
    carried = 1 + np.asarray(growths) * stays
    return np.linalg.solve([[1, -carried[0]], [-carried[1], 1]], np.asarray(weights) * stays)
