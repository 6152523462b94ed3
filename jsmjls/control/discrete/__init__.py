"""Discrete time: the recursions that stand in for the differential equations."""
