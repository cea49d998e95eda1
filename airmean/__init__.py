"""Average consensus over the air, simulated or on ADALM-Pluto radios.

The public names are those in ``__init__.pyi``. Each loads on first use, so that a node on a
small computer pays for neither the solvers nor the figures.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
