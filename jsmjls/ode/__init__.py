"""Integration over time: diffrax solvers, the driver, and its derivatives."""
