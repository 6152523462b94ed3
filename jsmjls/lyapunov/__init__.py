"""The coupled Lyapunov operator on a chain, and solving with it."""
