"""Checks and conversions that every input goes through."""

import os
from typing import Any

import numpy as np

from ..numerics.arrays import fill
from .calibration import CalibratedImage

# Some OCT devices mark pixels without data by the largest float32.
_NO_DATA = np.float32(0.999) * np.finfo(np.float32).max


def as_array(value: Any, name: str, *, allow_complex: bool = False) -> Any:
    """Return `value` as something with a shape that can be sliced. Lazy arrays stay lazy."""
    if isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be an array, not a path: read the file with read_image or read_flow.")
    if isinstance(value, CalibratedImage):
        raise ValueError(f"{name} must be an array: pass the image's .data, and its .axes as axes.")
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if isinstance(value, np.generic) or not (
        hasattr(value, "shape") and isinstance(getattr(value, "dtype", 0), np.dtype)
    ):
        kind = type(value).__name__
        try:
            value = np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} must be an array, or a list of arrays of the same shape.") from None
        if value.dtype == object and not value.shape:
            raise ValueError(f"{name} must be an array, not a {kind}.")
    if value.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        raise ValueError(f"{name} must be an array of real numbers, not of {value.dtype}.")
    if not value.shape or 0 in value.shape:
        raise ValueError(f"{name} must be an array that holds some data, but its shape is {tuple(value.shape)}.")
    return value


def as_float32(block: np.ndarray) -> np.ndarray:
    """Return a fresh C-ordered float32 (or complex64) copy in which everything missing or infinite is NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        copy = np.empty(block.shape, np.complex64 if np.iscomplexobj(block) else np.float32)
        if block.dtype.kind in "iu":  # as from a camera; no value can overflow, so other threads raise no warning
            return fill(copy, block)
        copy[...] = block
        if block.dtype.kind == "c" or (block.dtype.kind == "f" and not _is_within_range(copy)):
            copy[~(np.abs(copy) < _NO_DATA)] = np.nan
    return copy


def _is_within_range(values: np.ndarray) -> bool:
    return bool(values.max(initial=0) < _NO_DATA and values.min(initial=0) > -_NO_DATA)


def check_noise_level(noise_level: float | None, values: np.ndarray) -> None:
    """Refuse a level so far below or above the data that float32 cannot hold both."""
    largest = float(np.abs(values).max()) if noise_level is not None else 0.0
    if noise_level is not None and largest and (noise_level < 1e-9 * largest or noise_level > 1e6 * largest):
        size = "small" if noise_level < largest else "large"
        raise ValueError(f"noise_level is in the data's units, and {noise_level:g} is too {size} beside {largest:.3g}.")


LONGEST_WAVELENGTH = 20
"""No camera sees light of more µm."""
ELECTRON_WAVELENGTHS = (3e-7, 1e-4)
"""Electrons have wavelengths in this range of µm, from 3 MV down to 150 V."""


def check_wavelength(wavelength: float, name: str = "wavelength") -> None:
    """Refuse nanometres, or metres, in a field that takes µm."""
    if wavelength > LONGEST_WAVELENGTH:
        raise ValueError(f"{name} is in µm, and {wavelength:g} looks like nanometres: enter {wavelength / 1e3:g}.")
    if wavelength < 1e-5:
        raise ValueError(f"{name} is in µm, and {wavelength:g} looks like metres: enter {wavelength * 1e6:g}.")
