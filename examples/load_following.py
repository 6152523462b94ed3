"""A boiler that fires up before its load arrives.

The longer a load band has lasted, the nearer its end. The age law knows this, and moves the fuel
towards the next band's set-point early. The exponential law can only react.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jsmjls as sm

jax.config.update("jax_enable_x64", True)

# Noise does not change the gains, and would hide their effect.
problem = sm.load(Path(__file__).with_suffix(".toml")).replace(W=0, x0=[1, 0.5])
times = np.linspace(0, 8, 801)

figure, (fuel, pressure) = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
for law in ("age", "exponential"):
    solution = sm.solve(problem, law=law)
    # One seed gives both laws the same jumps. Show the first path on which the boiler never trips.
    paths = sm.simulate(problem, solution, paths=8, times=times).paths
    shown = np.argmin((paths.modes == problem.process.names.index("trip")).any(axis=1))
    fuel.plot(times, paths.controls[shown, :, 0], label=f"{law} law, cost {solution.cost:.3f}")
    pressure.plot(times, paths.states[shown, :, 0])

modes = paths.modes[shown]
fuel.plot(times, problem.u_ref[modes, 0], "k:", label="set-point for the present load")
pressure.plot(times, problem.x_ref[modes, 0], "k:")
fuel.set(ylabel=problem.input_names[0])
pressure.set(xlabel=f"time ({problem.time_unit})", ylabel=problem.state_names[0])
figure.legend(loc="outside upper center", ncols=3, fontsize="small")
figure.savefig("load_following.png")
