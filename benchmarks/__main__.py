"""`python -m benchmarks [NAME ...]` prints every figure in the docs, or the named parts."""

import importlib
import os
import platform
import sys

import jax

from .common import show

PARTS = (
    "plants",
    "speed",
    "calibration",
    "gradients",
    "waiting",
    "covariance",
    "output_feedback",
    "growth",
    "sweeps",
    "driver",
    "discrete",
    "tables",
    "uncertainty",
    "logs",
    "fits",
)

if __name__ == "__main__":
    devices = ", ".join(device.device_kind for device in jax.devices())
    print(
        f"Devices: {devices}; {os.cpu_count()} cores, {platform.machine()}; JAX {jax.__version__}"
    )
    for part in sys.argv[1:] or PARTS:
        print(f"\n## {part}")
        show(importlib.import_module(f"benchmarks.{part}").run())
