"""Live, self-tuning image reconstruction for microscopy, OCT and flow.

The names listed in ``__init__.pyi`` are the public interface. Every submodule is private.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
