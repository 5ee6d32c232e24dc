"""Finding the background of a phase image, which the data cannot place at zero by themselves."""

import numpy as np
from scipy import ndimage

_SAMPLES = 128
"""Along the longer side: the background is smooth, and this runs for every iterate that is shown."""


def level(phase: np.ndarray, field: np.ndarray | None, *, remove_tilt: bool) -> np.ndarray:
    """`phase` with its background at zero. The background is the commonest value in the flattest half of the field."""
    coarse, inside, stride = _coarse(phase, field)
    inside = ndimage.minimum_filter(inside, 3)
    if not inside.any():
        return np.zeros_like(phase)
    roughness = ndimage.uniform_filter(np.abs(ndimage.laplace(coarse)), 5)
    flat = inside & (roughness <= np.median(roughness[inside]))
    tilt = _tilt(coarse, flat) / stride if remove_tilt else np.zeros(2)
    rows, columns = (np.arange(size, dtype=np.float32) * float(t) for size, t in zip(phase.shape, tilt, strict=True))
    offset = _mode((coarse - rows[::stride, None] - columns[::stride])[flat])
    levelled = phase - (rows[:, None] + offset) - columns
    return levelled if field is None else levelled * field


def stands_below(phase: np.ndarray, field: np.ndarray | None) -> bool:
    """Whether the structures in `phase` are mostly pits rather than peaks."""
    coarse, inside, _ = _coarse(phase, field)
    relief = (coarse - ndimage.gaussian_filter(coarse, max(coarse.shape) / 6))[inside].astype(float)
    return bool(relief.size and np.mean((relief - relief.mean()) ** 3) < 0)


def _coarse(phase: np.ndarray, field: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, int]:
    stride = max(1, min(max(phase.shape) // _SAMPLES, min(phase.shape) // 8))
    coarse = phase[::stride, ::stride]
    return coarse, np.ones(coarse.shape, bool) if field is None else field[::stride, ::stride], stride


def _tilt(coarse: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """The slopes of a plane fitted to the flat pixels, by reweighting that drops those on the plateau of a cell."""
    design, values = np.column_stack([*np.nonzero(flat), np.ones(flat.sum())]), coarse[flat]
    slopes = np.median(np.array(np.gradient(coarse))[:, flat], axis=1)
    plane = np.append(slopes, _mode(values - design[:, :2] @ slopes))
    for _ in range(10):
        residual = values - design @ plane
        weighted = design.T / (1 + (residual / (2 * np.median(np.abs(residual)) + 1e-12)) ** 2) ** 2
        plane += np.linalg.lstsq(weighted @ design, weighted @ residual)[0]
    return plane[:2]


def _mode(values: np.ndarray) -> float:
    """The middle of the narrowest range that holds a third of the values."""
    ordered, span = np.sort(values), len(values) // 3
    first = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[first + span // 2])
