"""Optimal quadratic control of semi-Markov jump linear systems.

`__init__.pyi` lists the whole public interface. Each name is imported on first use, so that the
command line can print its help or refuse a file without loading JAX.
"""

import lazy_loader

__version__ = "1.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
