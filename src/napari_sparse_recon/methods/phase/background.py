"""Finding the background of a phase image, which the data cannot place at zero by themselves."""

import numpy as np
from scipy import ndimage

from ...numerics.clustering import commonest

_SAMPLES = 128
"""Along the longer side: the background is smooth, and this runs for every iterate that is shown."""
_LEAST_BACKGROUND, _BACKGROUND_SPREAD = 0.1, 4
"""Where the specimen covers most of the field, flat means at most this many times as rough as the smoothest share."""
_FEWEST_SAMPLES = 8
"""Along the shorter side."""
_ROUGHNESS_WINDOW, _REWEIGHTINGS = 5, 12
_DARKEST = 1e-3
"""The least that the background is taken to transmit."""
_RELIEF_PARTS = 6
"""Pits and peaks are what a blur over one part in so many of the field removes."""
_FLAT_PARTS, _RESIDUAL_SPREAD = 5, 6
"""Most of what is flat may be the smooth top of a specimen, such as a lens. So the background need only be one in so
many parts of it, and its scatter counts as at most this many times that of the closest share. Noise has 5.4 times."""


def level(phase: np.ndarray, field: np.ndarray | None, *, remove_tilt: bool) -> np.ndarray:
    """`phase` with its background at zero. The background is the level that most flat parts of the field share."""
    coarse, inside, stride = _coarse(phase, field)
    inside = ndimage.minimum_filter(inside, 3)
    if not inside.any():
        return np.zeros_like(phase)
    roughness = ndimage.uniform_filter(np.abs(ndimage.laplace(coarse)), _ROUGHNESS_WINDOW)
    smoothest, typical = np.quantile(roughness[inside], (_LEAST_BACKGROUND, 0.5))
    flatness = 1 / (1 + (roughness / (min(typical, _BACKGROUND_SPREAD * smoothest) + 1e-12)) ** 4)
    *tilt, offset = _plane(coarse, inside, flatness[inside], tilted=remove_tilt)
    rows, columns = (
        np.arange(size, dtype=np.float32) * (slope / stride) for size, slope in zip(phase.shape, tilt, strict=True)
    )
    levelled = phase - (rows[:, None] + offset) - columns
    return levelled if field is None else levelled * field


def absorbed(transmitted: np.ndarray, field: np.ndarray | None) -> np.ndarray:
    """The share of the light that is lost, if the commonest level of `transmitted` is the background's."""
    coarse, inside, _ = _coarse(transmitted, field)
    if not inside.any():
        return np.zeros_like(transmitted)
    lost = 1 - transmitted / np.float32(max(commonest(coarse[inside], parts=3), _DARKEST))
    return lost if field is None else lost * field


def stands_below(phase: np.ndarray, field: np.ndarray | None) -> bool:
    """Whether the structures in `phase` are mostly pits rather than peaks."""
    coarse, inside, _ = _coarse(phase, field)
    relief = (coarse - ndimage.gaussian_filter(coarse, max(coarse.shape) / _RELIEF_PARTS))[inside].astype(float)
    return bool(relief.size and np.mean((relief - relief.mean()) ** 3) < 0)


def _coarse(phase: np.ndarray, field: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, int]:
    stride = max(1, min(max(phase.shape) // _SAMPLES, min(phase.shape) // _FEWEST_SAMPLES))
    coarse = phase[::stride, ::stride]
    return coarse, np.ones(coarse.shape, bool) if field is None else field[::stride, ::stride], stride


def _plane(coarse: np.ndarray, inside: np.ndarray, flatness: np.ndarray, *, tilted: bool) -> list[float]:
    """The two slopes and the offset of the background, by reweighting that drops the plateau of a cell.

    It starts from the commonest value. Every weight is a smooth function, so that one pixel cannot make it jump.
    """
    values, flat = coarse[inside], flatness >= 0.5
    design = np.column_stack([*(tilted * index for index in np.nonzero(inside)), np.ones(len(values))])
    slopes = tilted * np.median(np.array(np.gradient(coarse))[:, inside][:, flat], axis=1)
    plane = np.append(slopes, commonest((values - design[:, :2] @ slopes)[flat], parts=_FLAT_PARTS))
    for _ in range(_REWEIGHTINGS):
        residual = values - design @ plane
        closest, typical = np.quantile(np.abs(residual[flat]), (_LEAST_BACKGROUND, 0.5))
        closeness = 1 / (1 + (residual / (4 * min(typical, _RESIDUAL_SPREAD * closest) + 1e-12)) ** 2)
        weighted = design.T * (flatness * closeness**2)
        plane += np.linalg.lstsq(weighted @ design, weighted @ residual)[0]
    return plane.tolist()
