"""Random paths of the closed loop."""
