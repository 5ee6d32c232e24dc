"""This module traces an upright B-scan: first the outline of the retina, and then all its layers.

The outline is fitted on a coarse grid, and gives the size of the retina. The layers are fitted on a fine grid that
follows the outer bands.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ....numerics.binning import binned
from ....numerics.smoothing import smooth
from .anatomy import ELM, ILM, IPL, LAYERS, RPE, ZONE, LayerModel, layered_model, outline_model, usual_brightness
from .bruchs_membrane import bruchs_membrane
from .columns import mean_between, odd_columns, unbinned
from .fitting import SEARCH, ModelFit, SearchGrid, averaged, bridged, fit_model, resampled, smoothness

_MIN_THICKNESS_ROWS = 8.0


@dataclass(frozen=True, eq=False)
class Outline:
    """This says where the retina lies in a scan, before its layers are known."""

    lines: np.ndarray
    """These are the rows of the `OUTLINE` in each column."""
    merit: float
    """This is the median of `ModelFit.merit`."""

    @property
    def thickness(self) -> float:
        return max(_MIN_THICKNESS_ROWS, float(np.median(self.lines[-1] - self.lines[0])))


def find_outline(image: np.ndarray) -> Outline:
    """Find the retina in a scan. Its size is first taken from all the bright tissue."""
    (depth, width), rows, model = image.shape, SEARCH.rows[0], outline_model(SEARCH.tolerance)
    binning = max(1, round(width / SEARCH.coarse_columns))
    coarse = binned(image, (1, binning))
    soft = smooth(coarse, (max(1, depth / 200), 1.0))
    # The signal fades towards the ends of many scans.
    gain = np.maximum(ndimage.gaussian_filter1d(soft.max(0), 2, mode="nearest"), SEARCH.min_gain)
    thickness = max(_MIN_THICKNESS_ROWS, float(np.median((soft / gain > model.darkest[1]).sum(0))))
    tilt, bend = _tilt(image, thickness / rows), np.full(len(model.steps), SEARCH.bends[0])
    for _ in range(2):
        step = max(thickness / rows, 1.0)
        small = resampled(coarse / gain, np.zeros(len(gain)), np.arange(0, depth, step))
        slope = np.diff(binned(np.cumsum(tilt), (binning,)))[:, None] / step * np.ones(len(bend))
        fit = fit_model(small, model, SearchGrid(round(thickness / step), slope, bend, SEARCH.sweeps[0]))
        outline = Outline(unbinned(step * fit.lines, binning, width), float(np.median(fit.merit)))
        thickness = outline.thickness
    return outline


def _tilt(image: np.ndarray, sigma: float) -> np.ndarray:
    """Return by how many rows the layers descend in each column, from the structure tensor after a blur in depth."""
    down, across = np.gradient(smooth(image, (max(sigma, 1.0), 1.0)))
    mixed, steepness = (
        ndimage.gaussian_filter1d((down * slope).sum(0), 2 * SEARCH.sigma_columns * smoothness(image[0]))
        for slope in (across, down)
    )
    return -mixed / np.maximum(steepness, 1e-6)


@dataclass(frozen=True, eq=False)
class Tracing:
    """This holds the lines of one scan, with what there is to judge them by."""

    fit: ModelFit
    """Its lines are the `EDGES`, in rows of the scan."""
    brightness: np.ndarray
    """This is the mean of each layer in each column, from the vitreous to the choroid, with any fading made up for."""
    under_surface: np.ndarray
    """This is the brightness of the darkest band just under the surface, in each column."""
    pit: np.ndarray
    merit: float
    """This says how like a retina the scan is: its median merit before anything was learnt from it."""
    bruchs_membrane: np.ndarray


def trace_layers(image: np.ndarray, adjacent: Sequence[np.ndarray] = ()) -> Tracing:
    """Trace a scan, together with any `adjacent` ones that were laid over it.

    The brightness of its layers is learnt from a first fit, for a second.
    """
    outline, rows = find_outline(image), SEARCH.rows[1]
    thickness, step = outline.thickness, outline.thickness / rows
    ilm, _, zone, rpe = ndimage.gaussian_filter1d(
        outline.lines, SEARCH.sigma_columns * smoothness(image[0]), mode="nearest"
    )
    offsets = np.arange(np.clip((ilm - zone).min(), -4 * thickness, -thickness) - thickness / 4, 0.6 * thickness, step)
    flattened, origin = [resampled(each, zone, offsets) for each in (image, *adjacent)], zone + offsets[0]
    ilm, zone, rpe = ((line - origin) / step for line in (ilm, zone, rpe))
    flat, *others = (each / _fading(each, zone, rpe) for each in flattened)

    inner, usual = np.maximum(zone - ilm, 1), usual_brightness()
    rim = ndimage.grey_closing(inner, odd_columns(SEARCH.pit_of_width, len(inner)))
    pit = np.clip((1 - inner / rim) / SEARCH.pit_depth, 0, 1) ** 1.5
    model = layered_model(usual, pit, SEARCH.tolerance)
    bend = np.take(SEARCH.bends, np.arange(len(model.steps)), mode="clip") * smoothness(inner)
    grid = SearchGrid(rows, _expected_slopes(model, inner, rows), bend, SEARCH.sweeps[1])

    first = fit_model(flat, model, grid)
    learnt = np.median(_layer_means(flat, first.lines, rows), 1)
    learnt[1 + ILM] = usual[1 + ILM]  # thin nerve fibres are blurred, and seem darker than they are
    fit = fit_model(flat, layered_model(learnt, pit, SEARCH.tolerance), grid, others)
    lines = origin + step * ndimage.gaussian_filter1d(fit.lines, 1.0, mode="nearest")
    return Tracing(
        replace(fit, lines=lines),
        _layer_means(flat, fit.lines, rows),
        _darkest_under_surface(flat, fit.lines, rows),
        pit,
        (outline.merit + float(np.median(first.merit))) / 2,
        bruchs_membrane(image, lines[RPE], step),
    )


def _expected_slopes(model: LayerModel, inner: np.ndarray, rows: int) -> np.ndarray:
    """Return the steps of the lines in a flattened scan that has `inner` rows above its ellipsoid zone.

    The first line follows the surface, the deeper ones less and less, and the outer bands are level.
    """
    depths = np.cumsum(np.pad(model.thickness, ((0, 0), (1, 0))), 1)
    above_membrane = inner[:, None] - rows * LAYERS[ELM].thickness
    return -np.diff(above_membrane * np.maximum(1 - depths / depths[:, [ELM]], 0), axis=0)


def _darkest_under_surface(image: np.ndarray, lines: np.ndarray, rows: int) -> np.ndarray:
    """Return the darkest of four bands in the top fifth of the retina, but none near the inner nuclear layer."""
    tops = lines[ILM] + rows / 20 * np.arange(4)[:, None]
    bands = averaged(mean_between(image, tops, tops + rows / 20))
    return bands.min(0, where=tops < np.maximum(lines[IPL] - rows / 10, tops[1]), initial=np.inf)


def _fading(image: np.ndarray, zone: np.ndarray, rpe: np.ndarray) -> np.ndarray:
    """Return the outer bands' brightness over what is usual. A shadow is left out, as it spares the inner layers."""
    bands = LAYERS[ZONE:]
    usual = np.average([band.brightness for band in bands], weights=[band.thickness for band in bands])
    found = bridged(averaged(mean_between(image, zone, rpe)))
    return np.maximum(found, SEARCH.min_gain) / np.float32(usual)


def _layer_means(image: np.ndarray, lines: np.ndarray, rows: int) -> np.ndarray:
    """Return the brightness of each layer in each column. The vitreous and the choroid are read near the retina."""
    tops, bottoms = [lines[ILM] - rows / 8, *lines], [lines[ILM] - 2, *lines[1:], lines[RPE] + rows / 8]
    return mean_between(image, np.array(tops), np.array(bottoms))
