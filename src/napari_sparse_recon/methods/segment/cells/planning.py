"""The automatic choices for cells, and the checks of what was found with them."""

from dataclasses import dataclass

import numpy as np

from ....core.messages import Remark
from ....core.settings import rounded
from ....measuring.fine_noise import robust_deviation
from .. import messages
from ..doubt import doubts_of, slivers
from ..geometry import Moments, cut_by_the_frame
from ..settings import SegmentSettings
from .dim import with_dim_cells
from .finding import Field
from .regions import renumbered, shared_faces
from .relief import Picture, sampled
from .typical import typical_diameter

_MOST_DOUBLINGS = 2
"""Of the smoothing, for cells that are lost in noise."""
_WIDEST = 60
"""In widths of the smoothing: the outline of a wider cell would be frayed by detail that is no part of its shape."""
_SKIRT = 0.03
"""The threshold of a phase is halved while that adds this share to the mass."""
_MOST_HALVINGS = 2
_CLEAR_OF_CLOUDS = 4.0
"""Deviations of the background, which in a phase are slow and much larger than the noise."""
_DARK_TAIL = 2.0
"""Cells are dark if the image reaches this many times further below its usual level than above it."""
_MANY_DOUBTFUL = 0.4
_CROWD, _DOUBTFUL_IN_A_CROWD = 20, 0.2
"""Where most cells touch, and at least so many, this share of odd outlines shows that they also overlap."""
_CONFLUENT = 0.7
"""The share of the image under cells from which the rest is no safe measure of the background."""
_MOST_RADIANS, _MOST_WHOLE_RADIANS = 500, 10
"""The range of a phase: that of a millimetre of tissue, and of a drawing in whole numbers."""
_EXTREMES = (0.5, 99.5)
"""Percentiles."""


@dataclass(frozen=True, eq=False)
class Found:
    labels: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[Remark, ...]


def choose(image: np.ndarray, settings: SegmentSettings) -> tuple[SegmentSettings, int]:
    """The settings with nothing left open, and how often the smoothing is to be doubled."""
    picture, doublings = Picture.of(image, settings.steps(image.ndim)), 0
    diameter, relief, threshold = _outline(picture, settings)
    while threshold <= picture.noise_floor and doublings < _MOST_DOUBLINGS:
        softer = picture.softer()
        its_diameter, its_relief, its_threshold = _outline(softer, settings)
        if _contrast(softer, its_relief, its_threshold) < _contrast(picture, relief, threshold):
            break
        picture, doublings = softer, doublings + 1
        diameter, relief, threshold = its_diameter, its_relief, its_threshold
    while diameter > _WIDEST * picture.blur:
        picture, doublings = picture.softer(), doublings + 1
        relief = picture.relief(diameter)
        threshold = picture.threshold(relief)
    settings = settings.filled(dim_cells=settings.threshold is None and not settings.wavelength)
    if settings.wavelength:  # the thin rim of a cell is part of its dry mass
        threshold, settings = _with_skirts(relief, threshold), settings.filled(edge=0.0)
    settings = settings.filled(diameter=diameter, threshold=rounded(threshold * picture.unit))
    if settings.edge is None:
        settings = settings.filled(edge=_field(picture, relief, settings).steepest_edge)
    return settings, doublings


def find_cells(image: np.ndarray, settings: SegmentSettings, doublings: int, seeds: np.ndarray | None) -> Found:
    assert settings.diameter
    picture = Picture.of(image, settings.steps(image.ndim))
    for _ in range(doublings):
        picture = picture.softer()
    field = _field(picture, picture.relief(settings.diameter), settings)
    labels, debris = field.cells(settings.edge or 0, seeds)
    if settings.dim_cells:
        labels, dim_debris = with_dim_cells(field, labels, settings.edge or 0, picture.noise_floor, seeds)
        debris += dim_debris
    count = int(labels.max())
    shapes, cut = Moments.of(labels, count), cut_by_the_frame(labels, count)
    warnings = _unsuitable(picture, labels) or [
        *_odd_outlines(labels, shapes, cut, image),
        *_poor_ground(picture, field, labels, settings),
        *_not_a_phase(image, settings),
    ]
    if seeds is not None and not labels[seeds].all():
        warnings.append(messages.SEEDS_IGNORED())

    sizes = shapes.size * np.prod(picture.spacing)
    unwanted = {
        "too small": sizes < (settings.min_size or 0),
        "too large": sizes > (settings.max_size or np.inf),
        "cut by the border": cut & settings.exclude_border,
    }
    notes = tuple(
        messages.LEFT_OUT(count=which[1:].sum(), why=why) for why, which in unwanted.items() if which[1:].any()
    )
    if notes:
        labels, _ = renumbered(labels, np.arange(count + 1) * ~np.any([*unwanted.values()], axis=0))
    if debris:
        notes += (messages.LEFT_OUT(count=debris, why="debris"),)
    return Found(labels, notes, tuple(warnings))


def _outline(picture: Picture, settings: SegmentSettings) -> tuple[float, np.ndarray, float]:
    diameter = settings.diameter or rounded(typical_diameter(picture))
    relief = picture.relief(diameter)
    return diameter, relief, picture.threshold(relief)


def _contrast(picture: Picture, relief: np.ndarray, threshold: float) -> float:
    """Of what is above the threshold, to the noise."""
    above = relief[relief > threshold]
    return float(np.median(sampled(above))) / picture.noise if above.size else 0.0


def _field(picture: Picture, relief: np.ndarray, settings: SegmentSettings) -> Field:
    assert settings.diameter
    assert settings.threshold
    return Field(relief, picture.noise, picture.spacing, settings.diameter, settings.threshold / picture.unit)


def _with_skirts(relief: np.ndarray, threshold: float) -> float:
    """A threshold low enough for the thin cytoplasm of cells that have spread."""
    values = sampled(relief)
    for _ in range(_MOST_HALVINGS):
        lower, empty = threshold / 2, values[values <= threshold]
        if not empty.size or lower < _CLEAR_OF_CLOUDS * robust_deviation(empty):
            break
        if empty[empty > lower].sum() <= _SKIRT * values[values > threshold].sum():
            break
        threshold = lower
    return threshold


def _unsuitable(picture: Picture, labels: np.ndarray) -> list[Remark]:
    low, high = np.percentile(sampled(picture.values), _EXTREMES)
    rim = np.concatenate([picture.values[..., [0, -1], :].ravel(), picture.values[..., [0, -1]].ravel()])
    usual = min(np.median(rim), np.median(sampled(picture.values)))
    if usual - low > max(_DARK_TAIL * (high - usual), picture.noise_floor):
        return [messages.BRIGHT_GROUND()]
    if not labels.any():
        return [messages.NO_CELLS()]
    return []


def _odd_outlines(labels: np.ndarray, shapes: Moments, cut: np.ndarray, image: np.ndarray) -> list[Remark]:
    """Shapes and sizes alone tell a crowd, but the count is the table's, for which the image has a say."""
    count = len(cut) - 1
    share = np.mean(doubts_of(labels, shapes, cut)[1:][~slivers(shapes, cut)[1:]] > 0)  # every image has slivers
    is_crowd = share > _DOUBTFUL_IN_A_CROWD and _touching(labels) > max(_CROWD, count / 2)
    if not is_crowd and share <= _MANY_DOUBTFUL:
        return []
    marked = np.count_nonzero(doubts_of(labels, shapes, cut, image)[1:])
    if is_crowd:
        return [messages.CROWDED(marked=marked, count=count, share=marked / count)]
    if marked <= _MANY_DOUBTFUL * count:
        return []
    return [messages.DOUBTFUL_CELLS(marked=marked, count=count, share=marked / count)]


def _poor_ground(picture: Picture, field: Field, labels: np.ndarray, settings: SegmentSettings) -> list[Remark]:
    warnings = []
    if np.median(sampled(field.relief[labels > 0])) < 2 * picture.noise_floor:
        warnings.append(messages.DIM_CELLS())
    if settings.wavelength and np.mean(labels > 0) > _CONFLUENT:
        warnings.append(messages.CONFLUENT())
    return warnings


def _not_a_phase(image: np.ndarray, settings: SegmentSettings) -> list[Remark]:
    """A wavelength may be left over from other work, or the phase have been saved as grey levels."""
    if not settings.wavelength:
        return []
    values = sampled(image)
    span = np.nanmax(values, initial=-np.inf) - np.nanmin(values, initial=np.inf)
    are_counts = span > _MOST_WHOLE_RADIANS and np.array_equal(values, values.round(), equal_nan=True)
    if not are_counts and span <= _MOST_RADIANS:
        return []
    return [messages.NOT_A_PHASE()]


def _touching(labels: np.ndarray) -> int:
    """How many labels touch another."""
    return len(np.unique(labels.ravel()[shared_faces(labels)]))
