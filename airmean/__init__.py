"""Average consensus over the air, simulated or on ADALM-Pluto radios.

The public names are those in ``__init__.pyi``. Each loads on first use, so that a node on a
small computer pays for neither the solvers nor the figures.
"""

import importlib
import sys
from types import ModuleType

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _Package(ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        # Importing the package ``airmean.node`` must not hide the function of that name.
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[object, ...]:
        # A notebook's rule refers to this module, and cloudpickle knows only plain ones.
        return importlib.import_module, (__name__,)


sys.modules[__name__].__class__ = _Package
