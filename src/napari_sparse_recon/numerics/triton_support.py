"""Whether Triton's kernels can be used. Triton comes with PyTorch's builds for GPUs on Linux, and is optional."""

import ctypes
import importlib
import logging
import sys
from functools import cache
from typing import Any

_MOST_VALUES = 2**31 - 2**12
"""The kernels count in 32 bits, up to the end of their last block."""


def can_be_fused(tensor: Any) -> bool:
    """Tell whether Triton's kernels can work on a tensor."""
    return tensor.is_cuda and tensor.numel() < _MOST_VALUES and _works_on(tensor.device)


@cache
def _works_on(device: Any) -> bool:
    try:
        # Mesa's OpenGL, as napari has on a remote desktop, exports its own LLVM. Importing Triton 3.9 then crashes.
        if "triton" not in sys.modules and hasattr(ctypes.CDLL(None), "LLVMContextCreate"):
            raise ImportError("Another LLVM is loaded.")
        importlib.import_module(".triton_admm", __package__).try_out(device)
    except Exception as error:  # it may be missing or too old, or fail in any of its compilers
        logging.getLogger(__name__).info("Triton does not work on %s, so steps are not fused: %r", device, error)
        return False
    return True
