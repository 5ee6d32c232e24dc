"""The devices that solvers run on, by the names that users give them. Only a GPU or `torch-cpu` imports PyTorch."""

import importlib.util
import re
import shutil
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import psutil

from .arrays import Array, to_torch

NAMES = ("auto", "cpu", "cuda", "mps", "torch-cpu")

_INSTALL = "pip install 'napari-sparse-recon[gpu]'"
_OUT_OF_MEMORY = re.compile("out of memory|ALLOC_FAILED|can't allocate memory")
"""How PyTorch's allocators, and the libraries for transforms and matrices, report it. Few have a type for it."""


@dataclass(frozen=True)
class Device:
    """The CPU with our kernels, or one device of PyTorch."""

    address: str | None = None
    """PyTorch's name for it, such as "cuda:0"."""
    kind: str = "cpu"
    model: str = ""

    def put(self, array: np.ndarray) -> Array:
        """Return a NumPy array on this device. On the CPU, that is the array itself."""
        return array if self.address is None else to_torch(array, self.address)

    def free_memory(self) -> int:
        """Return the bytes that new arrays may take, including those that PyTorch has set aside and does not use."""
        if self.kind in ("nvidia", "amd"):
            cuda = _torch().cuda
            spare = cuda.memory_reserved(self.address) - cuda.memory_allocated(self.address)
            return cuda.mem_get_info(self.address)[0] + spare
        if self.kind == "apple":
            return _torch().mps.recommended_max_memory() - _torch().mps.current_allocated_memory()
        return psutil.virtual_memory().available

    def release_memory(self) -> None:
        """Give back what PyTorch has set aside, for other programs and for the libraries that allocate their own."""
        if self.kind in ("nvidia", "amd"):
            _torch().cuda.empty_cache()
        elif self.kind == "apple":
            _torch().mps.empty_cache()


CPU = Device()


def check_name(name: object) -> str:
    """Return a well-formed name of a device, whether or not this machine has it."""
    if not (isinstance(name, str) and (name in NAMES or re.fullmatch("cuda:[0-9]{1,3}", name))):
        raise ValueError(f"device must be auto, cpu, cuda, cuda:N, mps or torch-cpu, not {name!r}.")
    return name


def find_devices(name: str) -> list[Device]:
    """Return the devices that a name stands for on this machine, or raise a `ValueError` that says what to install."""
    if name == "cpu":
        return [CPU]
    if name == "auto":
        return _proven_gpus() or [CPU]
    if not _has_torch():
        raise ValueError(f"The device {name} needs PyTorch: {_INSTALL}.")
    if name == "torch-cpu":
        return [Device("cpu")]
    found = [gpu for gpu in _gpus() if name in (gpu.address, str(gpu.address).partition(":")[0])]
    if not found:
        raise ValueError(f"The device {name} is missing: {_why_missing(name)}.")
    return found


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY.search(str(error)))


def _torch() -> Any:
    return importlib.import_module("torch")


def _has_torch() -> bool:
    return all(map(importlib.util.find_spec, ("torch", "array_api_compat")))


def _proven_gpus() -> list[Device]:
    """Return the GPUs that `auto` may take: NVIDIA's, the one kind on which `benchmarks.device` has passed."""
    # That program comes with the driver. Without one, importing PyTorch would cost seconds for nothing.
    if not (shutil.which("nvidia-smi") and _has_torch()):
        return []
    try:
        return [gpu for gpu in _gpus() if gpu.kind == "nvidia" and _can_compute(gpu)]
    except (ImportError, OSError):  # nobody asked for this broken PyTorch
        return []


@cache
def _can_compute(gpu: Device) -> bool:
    """Tell whether a GPU works. PyTorch also lists those that its build has no code for, and those that are taken."""
    try:
        return bool(_torch().fft.rfft(gpu.put(np.ones(8, np.float32))).real.sum())
    except RuntimeError:
        return False


def _gpus() -> list[Device]:
    torch = _torch()
    kind = "amd" if torch.version.hip else "nvidia"  # PyTorch calls both "cuda"
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    gpus = [Device(f"cuda:{index}", kind, torch.cuda.get_device_name(index)) for index in range(count)]
    return gpus + [Device("mps", "apple", "Apple GPU")] * torch.backends.mps.is_available()


def _why_missing(name: str) -> str:
    torch = _torch()
    if name == "mps":
        return "it needs a Mac with Apple silicon, and a Python and a PyTorch that were installed for that processor"
    if addresses := [str(gpu.address) for gpu in _gpus()]:
        return f"this machine has {', '.join(addresses)}"
    if not (torch.version.cuda or torch.version.hip):
        return (
            f"PyTorch {torch.__version__} was built without GPU support, so install its build for CUDA (NVIDIA) or "
            "ROCm (AMD), as pytorch.org describes"
        )
    return "PyTorch finds no GPU, so install or update the GPU's driver, and check CUDA_VISIBLE_DEVICES"
