"""One gain for each mode that serves several plants at once.

A pendulum is held upright by a motor that weakens from time to time. Its length is not known well,
and the gains that are best for a long one let a short one fall. So Optax minimises the mean log
cost over four lengths, through `vmap` and `grad` of `evaluate`.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jsmjls as sm

jax.config.update("jax_enable_x64", True)

process = sm.SemiMarkov([[0, 1], [1, 0]], [sm.Erlang(3, 1), sm.Erlang(3, 6)], names=["on", "weak"])
B = {"on": [[0], [1]], "weak": [[0], [0.3]]}
pendulum = sm.Problem(process, A=[[0, 1], [1, 0]], B=B, Q=1, R=1, W=1, horizon=np.inf, x0=[0, 0])
PLANTS = np.array([0.5, 1.0, 2.0, 4.0])  # gravity over length


def cost(gains, pull):
    return sm.evaluate(pendulum.replace({"A[1,0]": pull}), gains).cost


@jax.jit
@jax.value_and_grad
def mean_log_cost(gains, plants):
    return jnp.log(jax.vmap(cost, (None, 0))(gains, plants)).mean()


def design(plants, steps=200):
    """Descend from gains that hold every plant, since an infinite cost has no gradient."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, steps))
    gains = np.tile([-12.0, -6.0], (2, 1, 1))
    state, update = optimiser.init(gains), jax.jit(optimiser.update)
    for _ in range(steps):
        step, state = update(mean_log_cost(gains, plants)[1], state)
        gains = optax.apply_updates(gains, step)
    return gains


pulls = np.linspace(0.25, 5, 60)
figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for label, plants in {"the four plants": PLANTS, "one plant": np.ones_like(PLANTS)}.items():
    gains = design(plants)
    print(f"gains for {label}: {np.asarray(gains[:, 0]).round(2).tolist()}")
    costs = sm.sweep(pendulum, {"A[1,0]": pulls}, controller=gains).cost
    (line,) = ax.semilogy(pulls, costs, label=f"designed for {label}")
    ax.plot(plants, np.interp(plants, pulls, costs), "o", color=line.get_color())
ax.set(xlabel="gravity over length", ylabel="average cost per unit time", ylim=(None, 300))
ax.legend()
figure.savefig("several_plants.png")
