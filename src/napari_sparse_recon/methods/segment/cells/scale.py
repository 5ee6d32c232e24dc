"""This module finds how wide the cells are, and how closely the background must be followed.

A background of some width is subtracted, and what is left is outlined. If that width is too great, haze and shading are
left, whose outline is no edge. If it is too small, only the cells' texture is. So several widths are tried, from the
widest, and the one is kept whose outline fits the image's edges best.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ....numerics.quantiles import weighted_median
from ..geometry import LabelMoments, faces, means_by_label, touches_border
from .foreground import DenoisedImage, subsample
from .morphology import distance_transform, max_by_label, watershed_by_ascent


@dataclass(frozen=True)
class ScaleSelection:
    """This chooses the diameter of the cells and the width of the background. All values are empirical."""

    min_diameter_px: int = 3
    """No cell is narrower, and holes of up to its square are always filled."""
    background_diameters: tuple[float, ...] = (4.0, 2.5, 1.6)
    """These widths of the background are tried once the diameter is known. A smaller one follows uneven light better,
    and eats into clumps and into large cells."""
    width_ratio: float = 1.6
    """While the diameter is sought, each width that is tried is this many times narrower than the last."""
    max_useful_diameters: float = 5.0
    """A width of more than this many times the best diameter so far would leave the same bodies, and is skipped."""
    max_filled_share: float = 0.9
    """Bodies that fill more of the background's width were cut down to it, so they tell nothing of the cells."""
    min_energy_gain: float = 1.2
    """While the diameter is sought, a narrower background must raise the energy of the edges by this factor. With
    more, haze passes for cells."""
    min_final_energy_gain: float = 1.5
    """The background that is subtracted in the end must gain this much, since a narrow one tightens soft outlines."""
    min_count_share: float = 0.8
    """It must also leave this share of the number of bodies, or a few brilliant specks would pass for the cells."""
    steep_quantile: float = 0.999
    """The image's steepest slopes are read at this quantile."""
    steep_enough_share: float = 0.4
    """An outline with this share of their slope is an edge beyond doubt, and ends the search."""
    max_edge_diameters: float = 0.25
    """So is the outline of bodies that fall through their height within this share of their diameter, which keeps
    nuclei from being given up for brighter spots in them."""
    min_edged_count: float = 5
    """Fewer such bodies may be wells or bubbles."""
    slope_reach_blurs: float = 2.0
    """A slope is measured this far to each side of the outline, so that noise which frays the outline cancels."""
    round_misfit: float = 0.04
    """A nucleus, a nucleolus, a vacuole or the inside of a stained envelope has less misfit to an ellipse. The gaps
    between cells are concave, and have several times as much."""


SCALE = ScaleSelection()


@dataclass(frozen=True)
class _Bodies:
    """This describes the bright bodies that one width of background leaves."""

    background: float
    diameter: float = 0.0
    """It is that of the widest circles that fit in them, which do not grow where cells touch."""
    slope: float = 0.0
    """The image falls by this much across their outline, for each unit of length."""
    size: float = 0.0
    """This is their joint area or volume."""
    count: float = 0.0
    """So many squares or cubes of the diameter have that size."""
    are_sharp: bool = False
    """They are several, and their edge is narrow for their diameter."""

    @classmethod
    def of(cls, denoised: DenoisedImage, background: float) -> "_Bodies":
        foreground = denoised.foreground(background)
        bright = foreground > denoised.threshold(foreground)
        if (holes := fillable_holes(bright, SCALE.min_diameter_px**2, np.inf)).any():
            # Filling the gaps of a colony would make one giant of it.
            clumps, count = ndimage.label(bright | holes)
            is_single = (LabelMoments.of(clumps, count).misfit < SCALE.round_misfit) & ~touches_border(clumps, count)
            bright |= holes & is_single[clumps]
        if not bright.any() or bright.all():
            return cls(background)
        distance = distance_transform(bright, denoised.spacing)
        labels, count = watershed_by_ascent(distance, bright, denoised.spacing)
        radii, sizes = max_by_label(labels, count, distance).astype(float), LabelMoments.of(labels, count).size
        slopes, size = outline_slopes(denoised, labels, count), sizes.sum() * math.prod(denoised.spacing)
        if (slope := weighted_median(slopes, sizes)) <= 0:
            return cls(background)
        # Patches of haze among the cells count for little. A body with no open outline lies within a clump.
        sharpness = np.nan_to_num(np.clip(slopes / slope, 0, 1), nan=1)
        diameter = 2 * weighted_median(radii, (radii * sharpness) ** 2)
        number, height = size / diameter**bright.ndim, float(np.median(subsample(foreground[bright])))
        fall = (slope - denoised.noise / denoised.blur) * SCALE.max_edge_diameters * diameter  # noise adds slope
        return cls(background, diameter, slope, size, number, number >= SCALE.min_edged_count and fall > height)

    def fits_better_than(self, wider: "_Bodies", min_gain: float) -> bool:
        return (
            self.diameter < SCALE.max_filled_share * self.background
            and self.size * self.slope**2 > min_gain * wider.size * wider.slope**2
            and self.count > SCALE.min_count_share * wider.count
        )


def typical_diameter(denoised: DenoisedImage) -> float:
    """Return the width of a typical cell."""
    smallest = SCALE.min_diameter_px * min(denoised.spacing)
    widest = max(size * step for size, step in zip(denoised.values.shape, denoised.spacing, strict=True))
    steps = max(0, int(math.log(widest / (SCALE.background_diameters[0] * smallest), SCALE.width_ratio)))
    backgrounds = widest / SCALE.width_ratio ** np.arange(steps + 1)
    return max(_best_fit(denoised, backgrounds, SCALE.min_energy_gain).diameter, smallest)


def fit_background(denoised: DenoisedImage, diameter: float, given: float | None) -> tuple[float, float]:
    """Return the width of the background for cells of this `diameter`, and the slope of the outlines that it leaves."""
    widths = [given] if given else [diameter * factor for factor in SCALE.background_diameters]
    best = _best_fit(denoised, widths, SCALE.min_final_energy_gain)
    return best.background, best.slope


def _best_fit(denoised: DenoisedImage, backgrounds: Iterable[float], min_gain: float) -> _Bodies:
    """Return the bodies that the best of the `backgrounds` leaves. They are in falling order."""
    widest, *narrower = map(float, backgrounds)
    best, steep_enough = _Bodies.of(denoised, widest), SCALE.steep_enough_share * _steepest_slope(denoised)
    for background in narrower:
        if best.slope >= steep_enough or best.are_sharp:
            break
        is_useful = not best.diameter or background < SCALE.max_useful_diameters * best.diameter
        if is_useful and (bodies := _Bodies.of(denoised, background)).fits_better_than(best, min_gain):
            best = bodies
    return best


def _reach(denoised: DenoisedImage, step: float) -> int:
    """Return over how many pixels of this `step` a slope is measured on each side, beyond the two at the outline."""
    return round(SCALE.slope_reach_blurs * denoised.blur / step)


def _steepest_slope(denoised: DenoisedImage) -> float:
    lag = 2 * _reach(denoised, denoised.spacing[-1]) + 1
    rises = subsample(denoised.values[..., lag:]) - subsample(denoised.values[..., :-lag])
    return float(np.quantile(np.abs(rises), SCALE.steep_quantile)) / (lag * denoised.spacing[-1]) if rises.size else 0.0


def outline_slopes(denoised: DenoisedImage, labels: np.ndarray, count: int) -> np.ndarray:
    """Return for each label from 0 the mean slope, along y and x, where it borders on the background, or else NaN."""
    (inner, outer), values, owners, slopes = faces(labels > 0), denoised.values.ravel(), [], []
    for stride, step in zip((labels.shape[-1], 1), denoised.spacing[-2:], strict=True):
        reach, is_along = _reach(denoised, step), np.abs(inner - outer) == stride
        inwards = reach * (inner - outer)[is_along]
        fall = values.take(inner[is_along] + inwards, mode="clip") - values.take(outer[is_along] - inwards, mode="clip")
        owners.append(labels.ravel()[inner[is_along]])
        slopes.append(fall / ((2 * reach + 1) * step))
    return means_by_label(np.concatenate(owners), count, np.concatenate(slopes))


def fillable_holes(bright: np.ndarray, speck: float, largest: float) -> np.ndarray:
    """Return all holes of up to `speck` pixels, and the round ones of up to `largest`."""
    holes, count = ndimage.label(~bright)
    shapes = LabelMoments.of(holes, count)
    filled = (shapes.size <= speck) | ((shapes.size <= largest) & (shapes.misfit < SCALE.round_misfit))
    filled[holes[..., [0, -1], :]] = filled[holes[..., [0, -1]]] = False
    filled[0] = False
    return filled[holes]
