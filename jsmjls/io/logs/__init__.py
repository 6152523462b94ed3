"""Logs of a plant's modes, read into stays."""
