"""The background of a phase image is found and put at zero, which the data cannot do by themselves."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...numerics.clustering import commonest

_SAMPLES = 128
"""About this many samples along the longer side are enough: the background is smooth, and this runs for every iterate
that is shown."""
_FEWEST_SAMPLES = 8
"""The shorter side keeps at least this many samples."""


@dataclass(frozen=True)
class PhaseBackgroundFit:
    """Tells the background from the specimen. All values are empirical."""

    min_background_share: float = 0.1
    """At least this share of the field is taken to be background. Less suits a crowded field, and rests on fewer
    pixels."""
    max_roughness_ratio: float = 4
    """Where the specimen covers most of the field, flat means at most this many times as rough as that smoothest share.
    Higher admits smooth parts of cells, and lower rejects noisy background."""
    roughness_window_samples: int = 5
    """Roughness is averaged over this side. Wider is steadier, and misses narrow gaps between cells."""
    flat_parts: int = 5
    """The background is the densest run of values that holds one in this many of the flat samples. Most of those may
    be the smooth top of a specimen, so fewer parts may settle on that, and more on a chance plateau."""
    max_scatter_ratio: float = 6
    """The scale of the plane fit is the median size of its residual, but at most this many times the quantile
    `min_background_share` of that. For Gaussian noise the ratio is 5.4. Lower treats noise as outliers, and higher
    takes a smooth specimen for background."""
    relief_parts: float = 6
    """Pits and peaks, which decide the sign, are what a blur over one part in this many of the field removes. More
    ignores broad errors, and large cells with them."""
    clear_skewness: float = 0.4
    """Pits with this skewness are warned of. Lower also warns of a texture that is skewed by chance."""


BACKGROUND = PhaseBackgroundFit()


def level(phase: np.ndarray, field: np.ndarray | None, *, remove_tilt: bool) -> np.ndarray:
    """Return `phase` with its background at zero. That is the level that most flat parts of the field share."""
    coarse, inside, stride = _coarse(phase, field)
    inside = ndimage.minimum_filter(inside, 3)
    if not inside.any():
        return np.zeros_like(phase)
    # The flank of a large lens or cell is smooth, so a slope beyond the field's own counts as roughness too.
    slope = np.hypot(*(each - np.median(each[inside]) for each in np.gradient(coarse)))
    roughness = ndimage.uniform_filter(np.abs(ndimage.laplace(coarse)) + slope, BACKGROUND.roughness_window_samples)
    smoothest, typical = np.quantile(roughness[inside], (BACKGROUND.min_background_share, 0.5))
    flatness = 1 / (1 + (roughness / (min(typical, BACKGROUND.max_roughness_ratio * smoothest) + 1e-12)) ** 4)
    *tilt, offset = _plane(coarse, inside, flatness[inside], tilted=remove_tilt)
    rows, columns = (
        np.arange(size, dtype=np.float32) * (slope / stride) for size, slope in zip(phase.shape, tilt, strict=True)
    )
    levelled = phase - (rows[:, None] + offset) - columns
    return levelled if field is None else levelled * field


def absorbed_fraction(transmitted: np.ndarray, field: np.ndarray | None) -> np.ndarray:
    """Return the share of the light that is lost, if the commonest level of `transmitted` is the background's."""
    coarse, inside, _ = _coarse(transmitted, field)
    if not inside.any():
        return np.zeros_like(transmitted)
    lost = 1 - transmitted / np.float32(max(commonest(coarse[inside], parts=3), 1e-3))
    return lost if field is None else lost * field


def relief_skewness(phase: np.ndarray, field: np.ndarray | None) -> float:
    """Return the skewness of the structures in `phase`, which is negative if they are mostly pits."""
    coarse, inside, _ = _coarse(phase, field)
    relief = (coarse - ndimage.gaussian_filter(coarse, max(coarse.shape) / BACKGROUND.relief_parts))[inside].astype(
        float
    )
    return float(np.mean((relief - relief.mean()) ** 3) / relief.std() ** 3) if relief.size and relief.std() else 0.0


def _coarse(phase: np.ndarray, field: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the image and its field at every so many pixels, and that stride."""
    stride = max(1, min(max(phase.shape) // _SAMPLES, min(phase.shape) // _FEWEST_SAMPLES))
    coarse = phase[::stride, ::stride]
    return coarse, np.ones(coarse.shape, bool) if field is None else field[::stride, ::stride], stride


def _plane(coarse: np.ndarray, inside: np.ndarray, flatness: np.ndarray, *, tilted: bool) -> list[float]:
    """Return the two slopes and the offset of the background, by reweighting that drops the plateau of a cell.

    It starts from the commonest value. Every weight is a smooth function, so that one pixel cannot make it jump.
    """
    values, flat = coarse[inside], flatness >= 0.5
    design = np.column_stack([*(tilted * index for index in np.nonzero(inside)), np.ones(len(values))])
    slopes = tilted * np.median(np.array(np.gradient(coarse))[:, inside][:, flat], axis=1)
    plane = np.append(slopes, commonest((values - design[:, :2] @ slopes)[flat], parts=BACKGROUND.flat_parts))
    for _ in range(12):
        residual = values - design @ plane
        closest, typical = np.quantile(np.abs(residual[flat]), (BACKGROUND.min_background_share, 0.5))
        closeness = 1 / (1 + (residual / (4 * min(typical, BACKGROUND.max_scatter_ratio * closest) + 1e-12)) ** 2)
        weighted = design.T * (flatness * closeness**2)
        plane += np.linalg.lstsq(weighted @ design, weighted @ residual)[0]
    return plane.tolist()
