"""Predict how a quantitative trait evolves, and infer the forces from time series.

The public names are listed in `__init__.pyi`. Each loads on first use, so that importing the
package, as `dme --help` does, does not load JAX.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
