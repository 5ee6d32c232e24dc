"""This module finds which labels may not be single cells, by their shape and size and by the image they outline.

The limits rise with what is usual in the image, so that a shape or a texture that all cells share marks none.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...numerics.quantiles import weighted_median
from ...numerics.smoothing import smooth
from .geometry import HALF_DISC_MISFIT, LabelMoments, Outlines, as_volume


class Doubt(IntEnum):
    """This says why a label may not be one cell. The lowest is reported. Tables store the numbers, which must stay."""

    NONE = 0
    LARGE = 1
    SMALL = 2
    LOBED = 3
    NOTCHED = 4
    WEAK_EDGE = 5
    UNEVEN = 6
    UNCLEAR_BORDER = 7


@dataclass(frozen=True)
class _AdaptiveLimit:
    """This limits values to `least`, or to a multiple of their median if that is more."""

    least: float
    times_the_median: float

    def is_exceeded_by(self, values: np.ndarray) -> np.ndarray:
        return values > max(self.least, self.times_the_median * _lower_median(values))


@dataclass(frozen=True)
class DoubtThresholds:
    """This decides which outlines are marked as doubtful. All values are empirical, and were chosen on real nuclei.

    A tighter limit marks more of the wrong outlines, and more of the right ones. A relative size is in units of the
    usual size of the whole cells: the median by area, which fragments hardly move. A misfit is that to an ellipse.
    """

    small_relative_size: float = 0.25
    """A smaller label is a fragment."""
    large_relative_size: float = 2.5
    """A larger label is several cells."""
    smallish_relative_size: float = 0.5
    """A smaller label is doubtful with half the unclear border that is otherwise needed."""
    lobed_misfit: float = 0.06
    """A label with more may be two cells. One that the border cuts is allowed twice a half disc's besides."""
    plain_misfit: float = 0.015
    """A round cell that its neighbours have flattened has this much."""
    notch_radii: float = 0.16
    """With a deeper notch, a label of the usual size may be two cells that overlap. A larger one needs less."""
    staircase_px: float = 0.5
    """Any slanting outline has notches this deep, so they are not counted."""
    shape_times_the_median: float = 2.5
    """Where cells are spread or lobed as a rule, the limits of misfit and notches are this many times their median."""
    min_peers: int = 5
    """Fewer whole labels show no such rule."""
    max_unclear_share: float = 0.3
    """With more of its outline in unclear borders, a label may be a piece of a cell, unless it is plain."""

    # The rest concern the image. Positions are measured from a label's centre.
    core_radii: float = 0.6
    """The level and the unevenness of a cell are read here."""
    summit_radii: float = 0.2
    """Cells that are domes as a rule are higher here than around the core, and their level is raised to match."""
    inside_radii: float = 0.8
    """The fall across the outline begins here."""
    outside_radii: float = 1.2
    """The fall across the outline ends here, and the fall beyond it begins."""
    background_radii: float = 1.6
    """The local background is read here."""
    clearance_radii: float = 1.8
    """An edge is judged only where there is no other label up to here."""
    min_clear_share: float = 0.2
    """The edge is judged only if more than this share of the outline has that clearance."""
    blur_radii: float = 1 / 14
    """The image is blurred by this σ. More hides noise, and also narrow valleys."""
    min_blur_px: float = 0.7
    """The σ is never less than this."""
    max_usual_unevenness: float = 0.35
    """If the usual core varies by this share of its height, the image is not what was outlined."""
    max_valley_level: float = 0.8
    """A border is unclear where it is brighter than this share of the dimmer cell's height."""
    unevenness: _AdaptiveLimit = _AdaptiveLimit(0.2, 1.5)
    """This limits the deviation around the core as a share of the height, since cells that overlap add up."""
    fall_beyond: _AdaptiveLimit = _AdaptiveLimit(0.6, 2.0)
    """This limits how far the image falls beyond the outline, as a share of how far it falls across it."""


DOUBT = DoubtThresholds()


def doubts_of(
    labels: np.ndarray,
    shapes: LabelMoments,
    cut: np.ndarray,
    image: np.ndarray | None = None,
    *,
    must_be_oval: bool = False,
) -> np.ndarray:
    """Return the `Doubt` of each label from 0. The `image` counts only if it shows the labels as bright bodies.

    A shape is judged by the others, unless all `must_be_oval`.
    """
    sizes, outlines = _relative_sizes(shapes, cut), Outlines.of(labels, shapes.centre)
    radii, misfit = np.sqrt(np.maximum(shapes.size, 1) / np.pi), shapes.misfit
    intensities = None if image is None else _LabelIntensities.of(image, outlines, shapes)
    is_unclear = ~outlines.is_open if intensities is None else intensities.lacks_valley()
    unclear = outlines.mean(is_unclear)
    peers = (sizes > DOUBT.small_relative_size) & ~cut

    def leeway(values: np.ndarray, limit: float) -> float:
        has_rule = not must_be_oval and np.count_nonzero(peers) >= DOUBT.min_peers
        return max(1, DOUBT.shape_times_the_median * _lower_median(values[peers]) / limit) if has_rule else 1

    misfit = misfit / leeway(misfit, DOUBT.lobed_misfit)
    signs = {
        Doubt.LARGE: sizes > DOUBT.large_relative_size,
        Doubt.SMALL: sizes < DOUBT.small_relative_size,
        Doubt.LOBED: misfit > DOUBT.lobed_misfit + 2 * HALF_DISC_MISFIT * cut,
        Doubt.UNCLEAR_BORDER: ((unclear > DOUBT.max_unclear_share) & (misfit > DOUBT.plain_misfit))
        | ((sizes < DOUBT.smallish_relative_size) & (unclear > DOUBT.max_unclear_share / 2) & ~cut),
    }
    if labels.ndim == 2:
        notches = (outlines.notches() - DOUBT.staircase_px) * sizes / radii
        signs[Doubt.NOTCHED] = notches > DOUBT.notch_radii * leeway(notches, DOUBT.notch_radii)
    if intensities is not None:
        signs[Doubt.WEAK_EDGE] = DOUBT.fall_beyond.is_exceeded_by(intensities.fall_beyond)
        # If a border is wrong, then so are both of its cells.
        is_beside_odd = np.any([*signs.values()], axis=0)[outlines.neighbours]
        signs[Doubt.UNCLEAR_BORDER] |= outlines.mean(is_unclear & is_beside_odd) > DOUBT.max_unclear_share / 2
        signs[Doubt.UNEVEN] = DOUBT.unevenness.is_exceeded_by(intensities.unevenness) & ~cut
    reasons = sorted(signs)
    doubts = np.select([signs[reason] for reason in reasons], reasons)
    return np.where(slivers(shapes, cut), Doubt.NONE, doubts).astype(np.uint8)  # that they are cut says all


def slivers(shapes: LabelMoments, cut: np.ndarray) -> np.ndarray:
    """Return whether the border leaves too little of each label to tell what it is."""
    return cut & (_relative_sizes(shapes, cut) < DOUBT.small_relative_size)


@dataclass(frozen=True, eq=False)
class _LabelIntensities:
    """This holds what an image shows of each label from 0."""

    image: np.ndarray
    outlines: Outlines
    level: np.ndarray
    """This is the brightness of the top."""
    background: np.ndarray
    unevenness: np.ndarray
    fall_beyond: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray, outlines: Outlines, shapes: LabelMoments) -> "_LabelIntensities | None":
        """Measure the labels in the image, or return None if it is not what was outlined, as with another stain."""
        radius = 2 * np.sqrt(_lower_median(np.where(shapes.size, shapes.covariance[:, -1, -1], np.nan)))
        blur = max(DOUBT.min_blur_px, DOUBT.blur_radii * radius)
        image = np.reshape([smooth(plane, blur) for plane in as_volume(image)], image.shape)
        rings = (DOUBT.outside_radii, DOUBT.background_radii, DOUBT.clearance_radii)
        has_room = outlines.is_open & np.all([outlines.is_free(at) for at in rings], axis=0)
        around = outlines[has_room]
        inside, outside, background = (
            around.mean(around.read(image, at))
            for at in (DOUBT.inside_radii, DOUBT.outside_radii, DOUBT.background_radii)
        )
        fall_beyond = np.where(
            outlines.mean(has_room) > DOUBT.min_clear_share, _ratio(outside - background, inside - outside), np.nan
        )
        background = np.where(np.isnan(background), _lower_median(background), background)
        core = outlines.read(image, DOUBT.core_radii)
        level = outlines.mean(core)
        spread = np.sqrt(outlines.mean((core - level[outlines.owners]) ** 2))
        summit = outlines.mean(outlines.read(image, DOUBT.summit_radii))
        if 1 < (dome := _lower_median(_ratio(summit - background, level - background))) < np.inf:
            level = background + dome * (level - background)
        unevenness = _ratio(spread, level - background)
        shows_the_labels = _lower_median(unevenness) < DOUBT.max_usual_unevenness
        return cls(image, outlines, level, background, unevenness, fall_beyond) if shows_the_labels else None

    def lacks_valley(self) -> np.ndarray:
        """Return whether each entry of the outlines lies between two labels, with no dark valley to part them."""
        is_shared = ~self.outlines.is_open
        borders = self.outlines[is_shared]
        background = self.background[borders.owners]
        height = np.minimum(self.level[borders.owners], self.level[borders.neighbours]) - background
        is_shared[is_shared] = ~(borders.read(self.image) - background < DOUBT.max_valley_level * height)
        return is_shared


def _relative_sizes(shapes: LabelMoments, cut: np.ndarray) -> np.ndarray:
    """Return each size over the area-weighted median of the labels that the border does not cut."""
    whole = shapes.size[~cut]
    return shapes.size / (weighted_median(whole, whole) or np.nan)


def _lower_median(values: np.ndarray) -> float:
    """Return the lower median of the values that are not NaN, so that one of two labels can be the odd one."""
    known = np.sort(values[~np.isnan(values)])
    return float(known[(len(known) - 1) // 2]) if known.size else np.nan


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return part / whole, which is infinite where the whole is not positive."""
    return np.divide(part, whole, out=np.full(len(part), np.inf), where=~(whole <= 0))
