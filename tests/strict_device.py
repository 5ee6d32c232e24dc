"""PyTorch's CPU device, held to the rules of a GPU, so that a machine without one finds what would fail there.

On its own it forgives a NumPy array among the tensors, and a tensor that was made without naming a device. Here the
first raises, and the second lands on the `meta` device, where it cannot be mixed with the others. Double precision
raises too, because Apple's GPUs have none.
"""

from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from napari_sparse_recon.numerics import arrays
from napari_sparse_recon.numerics.parallel import working


@dataclass
class Traffic:
    """The number of values in each array that went to or from the device, and how many scalars were read."""

    sent: list[int] = field(default_factory=list)
    fetched: list[int] = field(default_factory=list)
    readings: int = 0

    @property
    def moves(self):
        return len(self.sent) + len(self.fetched)


class _Rules(TorchFunctionMode):
    def __init__(self, traffic):
        super().__init__()
        self.traffic = traffic

    def __torch_function__(self, function, _types, arguments=(), options=None):
        options, name = options or {}, getattr(function, "__name__", "")
        leaves = tree_leaves((arguments, options))
        if function is torch.tensor and isinstance(arguments[0], np.ndarray):
            self.traffic.sent.append(arguments[0].size)
        elif name == "numpy":
            self.traffic.fetched.append(arguments[0].numel())
        elif name in ("__float__", "__int__", "__bool__", "__index__", "item", "tolist"):
            self.traffic.readings += 1
        elif name == "__array__" or any(isinstance(leaf, np.ndarray) for leaf in leaves):
            raise AssertionError(f"{name} mixes a NumPy array with a tensor.")
        result = function(*arguments, **options)
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                assert not (tensor.is_meta and tensor.ndim), f"{name} made a tensor without naming its device."
                assert tensor.dtype not in (torch.float64, torch.complex128), f"{name} gave double precision."
        return result


@contextmanager
def strict_device():
    """Give the `Traffic` of the enclosed code. That has one thread, because PyTorch applies the rules to one."""
    traffic = Traffic()
    with (
        mock.patch.object(arrays, "_SINGLE_PRECISION_DEVICES", ("cpu",)),
        working(1, lambda: None),
        torch.device("meta"),
        _Rules(traffic),
    ):
        yield traffic
