"""The strict device catches each mistake that only a GPU would."""

import numpy as np
import pytest
import torch

from napari_sparse_recon.numerics.arrays import beside, to_numpy, to_torch
from tests.devices.strict import strict_device

MISTAKES = {
    "a NumPy operand": lambda x: x * np.ones(3, np.float32),
    "a NumPy operand on the left": lambda x: np.ones(3, np.float32) * x,
    "a NumPy function": np.isnan,
    "a NumPy index": lambda x: x[np.arange(2)],
    "a tensor on the default device": lambda x: x + torch.ones(3),
    "double precision": lambda x: x.double(),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_caught(name):
    x = to_torch(np.ones(3), "cpu")
    with strict_device(), pytest.raises((AssertionError, TypeError)):
        MISTAKES[name](x)


def test_traffic_is_counted():
    x = to_torch(np.ones(3), "cpu")
    with strict_device() as traffic:
        to_numpy(beside(np.ones((2, 3)), x) * float(x.sum()))
    assert (traffic.sent, traffic.fetched, traffic.readings) == ([6], [6], 1)
