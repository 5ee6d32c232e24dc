"""These tests need the `gpu` extra. They run on `torch-cpu`, or on the device that `benchmarks.device` names."""

import importlib.util
import os

import pytest

from napari_sparse_recon.numerics.devices import find_devices

DEVICE = os.environ.get("SPARSE_RECON_TEST_DEVICE", "torch-cpu")

if not importlib.util.find_spec("torch") and "SPARSE_RECON_TEST_DEVICE" not in os.environ:
    collect_ignore_glob = ["test_*.py"]
if DEVICE == "torch-cpu":
    os.environ["TRITON_INTERPRET"] = "1"  # Triton then runs its kernels with NumPy


@pytest.fixture(scope="session", autouse=True)
def one_thread_for_each_process():
    import torch

    torch.set_num_threads(1)


@pytest.fixture
def device_name():
    return DEVICE


@pytest.fixture
def device():
    return find_devices(DEVICE)[0]
