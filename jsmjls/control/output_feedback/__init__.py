"""Control from noisy sensors: the design of an observer, and the cost of the loop that holds it."""
