"""What is a faster fault detector worth?

Either of two actuators can fail, and the controller hears of each change late. For each delay this
designs the best gains by reported mode, and prices the gains that were best with no delay.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jsmjls as sm

jax.config.update("jax_enable_x64", True)

problem = sm.load(Path(__file__).with_name("late_alarm.toml"))
delays = np.linspace(0, 0.4, 9)
late = [problem.replace({"detection.delay": delay}) for delay in delays]
solutions = [sm.solve(each) for each in late]
redesigned = np.array([solution.cost for solution in solutions])
unaware = np.array([sm.evaluate(each, solutions[0]).cost for each in late])

today, halved = redesigned[4], redesigned[2]
print(f"Halving the delay from {delays[4]:g} saves {1 - halved / today:.1%} of the cost.")
print(f"An instant detector would save {1 - redesigned[0] / today:.1%}.")

figure, axes = plt.subplots(layout="constrained")
axes.plot(delays, unaware, "s--", label="gains designed for no delay")
axes.plot(delays, redesigned, "o-", label="gains designed for each delay")
axes.axhline(solutions[0].stats["lower_bound"], color="gray", label="no delay, and the age known")
axes.set(xlabel="detection delay", ylabel="cost per unit time")
axes.set_title("What a faster fault detector is worth")
axes.legend()
figure.savefig("detection_delay.png", dpi=120)
