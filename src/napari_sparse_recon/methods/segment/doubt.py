"""Which labels may not be single cells, and why: by their shape and size, and by the image that they outline.

The limits were chosen on real nuclei. Those for the image rise with what is usual in it, so that noise and the
texture that all cells share mark none.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...numerics.smoothing import smooth
from .geometry import HALF_DISC, Moments, as_volume
from .outlines import Outlines


class Doubt(IntEnum):
    """As the table holds it, so the numbers must stay. Of several, the lowest is given."""

    NONE = 0
    LARGE = 1
    SMALL = 2
    LOBED = 3
    NOTCHED = 4
    WEAK_EDGE = 5
    UNEVEN = 6
    UNCLEAR_BORDER = 7


LOBED = 0.06
"""The misfit to an ellipse from which a label may be two cells. A sliver at the border has twice a half disc's."""
_SMALL, _LARGE = 0.25, 2.5
"""Times the usual size of the whole cells: the median by area, which fragments hardly move."""
_SMALLISH, _LARGISH = 0.5, 1.25
"""Sizes that are doubtful together with half the evidence that is otherwise needed: an unclear border, or lobes."""
_UNEVEN_LIGHT = 0.1
"""The share of the image from which a cut label may be a slope of the background."""
_NOTCHED, _STAIRS = 0.16, 0.5
"""In radii, the notch from which a label of the usual size may be two cells that overlap; a larger one needs less. And
in pixels, the notches that any slanting outline has."""
_HEMMED_IN = 0.3
"""The share of a label's outline in unclear borders from which it may be a piece of a cell, unless it is plain."""
_PLAIN = 0.015
"""The misfit of a round cell that its neighbours have flattened."""

_CORE, _INSIDE, _OUTSIDE, _BEYOND, _ELBOW_ROOM = 0.6, 0.8, 1.2, 1.6, 1.8
"""In radii from a label's centre: where the image is read, and up to where there must be no other label."""
_DETAIL, _FINEST = 1 / 14, 0.7
"""The blur of the image in radii, and its least in pixels."""
_OTHER_STAIN = 0.35
"""If the usual core varies by this share of its height, the image is not what was outlined."""
_NO_VALLEY = 0.8
"""A border is unclear where it is brighter than this share of the dimmer cell's height."""
_HALVED = 0.25
"""The share of its outline in such a border from which a label may be half an oval, if it is as far from plain."""
_LEAST_OPEN = 0.2
"""The share of an outline that must have room beyond it, for its edge to be judged."""


@dataclass(frozen=True)
class _Limit:
    least: float
    times_the_usual: float

    def is_passed_by(self, values: np.ndarray) -> np.ndarray:
        return values > max(self.least, self.times_the_usual * _usual(values))


_WAIST = _Limit(0.05, 4.0)
"""In radii: dents that face each other."""
_UNEVEN = _Limit(0.2, 1.5)
"""The deviation around the core, as a share of the height; a large label needs less. Cells that overlap add up."""
_WEAK_EDGE = _Limit(0.6, 2.0)
"""How far the image falls beyond the outline, as a share of how far it falls across it."""


def doubts_of(labels: np.ndarray, shapes: Moments, cut: np.ndarray, image: np.ndarray | None = None) -> np.ndarray:
    """The `Doubt` of each label from 0. The `image` counts only if it shows the labels as bright bodies."""
    sizes, outlines = _relative_sizes(shapes, cut), Outlines.of(labels, shapes.centre)
    radii, misfit = np.sqrt(np.maximum(shapes.size, 1) / np.pi), shapes.misfit
    stain = None if image is None else _Stain.of(image, outlines, shapes)
    is_unclear = ~outlines.is_open if stain is None else stain.lacks_valley()
    unclear = outlines.mean(is_unclear)
    signs = {
        Doubt.LARGE: (sizes > _LARGE) | ((shapes.size > _UNEVEN_LIGHT * labels.size) & cut),
        Doubt.SMALL: sizes < _SMALL,
        Doubt.LOBED: (misfit > LOBED + 2 * HALF_DISC * cut) | ((sizes > _LARGISH) & (misfit > LOBED / 2) & ~cut),
        Doubt.UNCLEAR_BORDER: ((unclear > _HEMMED_IN) & (misfit > _PLAIN))
        | ((sizes < _SMALLISH) & (unclear > _HEMMED_IN / 2) & ~cut),
    }
    if labels.ndim == 2:
        signs[Doubt.NOTCHED] = (outlines.dents()[0] - _STAIRS) * sizes > _NOTCHED * radii
    if stain is not None:
        signs[Doubt.WEAK_EDGE] = _WEAK_EDGE.is_passed_by(stain.fall_beyond)
        signs[Doubt.UNCLEAR_BORDER] |= (unclear > _HALVED) & (misfit > LOBED / 2)
        # If a border is wrong, then so are both of its cells. That to a small piece is short.
        is_odd = np.any([*signs.values()], axis=0)
        is_piece = (sizes < _SMALLISH) & ~cut
        weights = (is_odd * (1 + is_piece))[outlines.neighbours]
        signs[Doubt.UNCLEAR_BORDER] |= outlines.mean(is_unclear * weights) > _HEMMED_IN / 2
        unevenness = stain.unevenness
        signs[Doubt.UNEVEN] = _UNEVEN.is_passed_by(unevenness * sizes) | (_UNEVEN.is_passed_by(unevenness) & ~cut)
        if labels.ndim == 2:
            waists = outlines.fitted_to(stain.image).dents()[1] / np.where(shapes.size, radii, np.nan)
            signs[Doubt.NOTCHED] |= _WAIST.is_passed_by(waists) & (sizes > _SMALLISH)
    reasons = sorted(signs)
    return np.select([signs[reason] for reason in reasons], reasons).astype(np.uint8)


def slivers(shapes: Moments, cut: np.ndarray) -> np.ndarray:
    """Whether the border leaves too little of each label to tell what it is."""
    return cut & (_relative_sizes(shapes, cut) < _SMALL)


@dataclass(frozen=True, eq=False)
class _Stain:
    """What an image shows of each label from 0."""

    image: np.ndarray
    outlines: Outlines
    level: np.ndarray
    """Of the core."""
    ground: np.ndarray
    unevenness: np.ndarray
    fall_beyond: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray, outlines: Outlines, shapes: Moments) -> "_Stain | None":
        radius = 2 * np.sqrt(_usual(np.where(shapes.size, shapes.covariance[:, -1, -1], np.nan)))
        blur = max(_FINEST, _DETAIL * radius)
        image = np.reshape([smooth(plane, blur) for plane in as_volume(image)], image.shape)
        has_room = outlines.is_open & np.all([outlines.is_free(at) for at in (_OUTSIDE, _BEYOND, _ELBOW_ROOM)], axis=0)
        around = outlines[has_room]
        inside, outside, ground = (around.mean(around.read(image, at)) for at in (_INSIDE, _OUTSIDE, _BEYOND))
        fall_beyond = np.where(
            outlines.mean(has_room) > _LEAST_OPEN, _ratio(outside - ground, inside - outside), np.nan
        )
        ground = np.where(np.isnan(ground), _usual(ground), ground)
        core = outlines.read(image, _CORE)
        level = outlines.mean(core)
        unevenness = _ratio(np.sqrt(outlines.mean((core - level[outlines.owners]) ** 2)), level - ground)
        return (
            cls(image, outlines, level, ground, unevenness, fall_beyond) if _usual(unevenness) < _OTHER_STAIN else None
        )

    def lacks_valley(self) -> np.ndarray:
        """For each entry of the outlines."""
        is_shared = ~self.outlines.is_open
        borders = self.outlines[is_shared]
        ground = self.ground[borders.owners]
        height = np.minimum(self.level[borders.owners], self.level[borders.neighbours]) - ground
        is_shared[is_shared] = ~(borders.read(self.image) - ground < _NO_VALLEY * height)
        return is_shared


def _relative_sizes(shapes: Moments, cut: np.ndarray) -> np.ndarray:
    whole = np.sort(shapes.size[(shapes.size > 0) & ~cut])
    return shapes.size / (whole[np.searchsorted(np.cumsum(whole), whole.sum() / 2)] if whole.size else np.nan)


def _usual(values: np.ndarray) -> float:
    """The lower median of what is known, so that one of two labels can be the odd one."""
    known = np.sort(values[~np.isnan(values)])
    return float(known[(len(known) - 1) // 2]) if known.size else np.nan


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Infinite where there is no whole."""
    return np.divide(part, whole, out=np.full(len(part), np.inf), where=~(whole <= 0))
