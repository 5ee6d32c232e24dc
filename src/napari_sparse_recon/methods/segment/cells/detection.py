"""Cell detection starts here: this module chooses the settings, runs the steps, and checks what they found."""

import math
from dataclasses import dataclass

import numpy as np

from ....core.messages import Remark
from ....core.settings import rounded
from ....measuring.fine_noise import robust_deviation
from .. import messages
from ..doubt import doubts_of, slivers
from ..geometry import LabelMoments, touches_border
from ..settings import SegmentSettings
from .debris import haze, specks
from .dim import with_dim_cells
from .foreground import DenoisedImage, subsample
from .morphology import relabelled, shared_faces
from .scale import fit_background, typical_diameter
from .splitting import OBJECTS, BrightObjects


@dataclass(frozen=True)
class AutomaticCellSettings:
    """This chooses the smoothing, and the threshold of a phase. All values are empirical."""

    max_blur_doublings: int = 2
    """For cells that are lost in noise, the smoothing is doubled at most this often. More blurs their outlines."""
    min_blur_gain: float = 1.2
    """A doubling must make the outlines this much clearer against the noise. With less, it trades cells for haze."""
    max_diameter_blurs: float = 60
    """A cell is at most this many widths of the smoothing wide, or its outline would be frayed by detail that is no
    part of its shape."""
    min_mass_gain: float = 0.03
    """The threshold of a phase is halved while that adds this share to the mass."""
    max_threshold_halvings: int = 2
    """It is halved at most this often. More takes in thinner cytoplasm, and joins neighbours."""
    min_threshold_sigmas: float = 4.0
    """It stays above this many deviations of the background, which in a phase are slow and far exceed the noise."""


AUTOMATIC = AutomaticCellSettings()


@dataclass(frozen=True)
class CellWarningThresholds:
    """This decides when cells get a warning. All values are empirical, and tighter ones warn of more good images."""

    range_percentiles: tuple[float, float] = (0.5, 99.5)
    """The range of the image is taken between these."""
    dark_tail_ratio: float = 2.0
    """Cells are dark if the image reaches this many times further below its usual level than above it."""
    max_doubtful_share: float = 1 / 3
    """A larger share of doubtful outlines is warned of."""
    crowd_count: int = 20
    """Cells are a crowd if most of them touch, and more than this many."""
    max_doubtful_share_in_crowd: float = 0.2
    """In a crowd, a larger share of odd outlines shows that the cells also overlap."""
    confluent_share: float = 0.7
    """If cells cover more of the image, the rest is no safe measure of the background."""
    max_phase_radians: float = 500
    """No phase has a wider range, which is that of a millimetre of tissue."""
    max_integer_phase_radians: float = 10
    """A phase in whole numbers is a drawing, and has no wider range than this."""


WARN = CellWarningThresholds()


@dataclass(frozen=True)
class CellDetection:
    """This holds the resolved values with which the cells of every frame of a channel are found."""

    diameter: float
    background: float
    """Anything wider than this is background."""
    threshold: float
    """It is in the image's units."""
    edge: float
    doublings: int
    """The smoothing is doubled this often."""


@dataclass(frozen=True, eq=False)
class FoundCells:
    """This holds the cells of one frame, and what is to be said of them."""

    labels: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[Remark, ...]


@dataclass(frozen=True, eq=False)
class _SmoothingTrial:
    """This holds the sizes, the foreground and the threshold that go with one smoothing."""

    denoised: DenoisedImage
    diameter: float
    background: float
    foreground: np.ndarray
    threshold: float
    edge_to_noise: float
    """This is the fall at the outline over one width of the smoothing, in deviations of the noise."""

    @classmethod
    def of(cls, denoised: DenoisedImage, settings: SegmentSettings) -> "_SmoothingTrial":
        diameter = settings.diameter or rounded(typical_diameter(denoised))
        background, slope = fit_background(denoised, diameter, settings.background)
        background = settings.background or rounded(background)
        foreground = denoised.foreground(background)
        edge_to_noise = slope * denoised.blur / denoised.noise if denoised.noise else math.inf
        return cls(denoised, diameter, background, foreground, denoised.threshold(foreground), edge_to_noise)


def plan_detection(image: np.ndarray, settings: SegmentSettings) -> tuple[SegmentSettings, CellDetection]:
    """Return the settings as they were chosen, and the values that `find_cells` needs. An empty image has no sizes."""
    fit = _SmoothingTrial.of(DenoisedImage.of(image, settings.steps(image.ndim)), settings)
    for _ in range(AUTOMATIC.max_blur_doublings):
        if fit.threshold > fit.denoised.noise_floor:
            break
        softer = _SmoothingTrial.of(fit.denoised.softer(), settings)
        if softer.edge_to_noise < AUTOMATIC.min_blur_gain * fit.edge_to_noise:
            break
        fit = softer
    while fit.diameter > AUTOMATIC.max_diameter_blurs * fit.denoised.blur:
        fit = _SmoothingTrial.of(fit.denoised.softer(), settings.filled(diameter=fit.diameter))
    denoised, foreground, threshold = fit.denoised, fit.foreground, fit.threshold
    diameter, background = fit.diameter, fit.background
    doublings = round(math.log2(denoised.blur / min(denoised.spacing)))
    settings = settings.filled(dim_cells=settings.threshold is None and not settings.wavelength)
    if settings.wavelength:  # the thin rim of a cell is part of its dry mass
        threshold, settings = _phase_threshold(foreground, threshold), settings.filled(edge=0.0)
    if foreground.max() > denoised.noise_floor + OBJECTS.min_peak_sigmas * denoised.noise:  # or there is no cell
        settings = settings.filled(diameter=diameter, background=background)
    threshold, edge = settings.threshold or rounded(threshold * denoised.unit), settings.edge
    if edge is None:
        edge = _objects(denoised, foreground, diameter, threshold).steepest_edge
    detection = CellDetection(diameter, background, threshold, edge, doublings)
    return settings.filled(threshold=threshold, edge=edge), detection


def find_cells(
    image: np.ndarray, settings: SegmentSettings, detection: CellDetection, seeds: np.ndarray | None
) -> FoundCells:
    """Label the cells of one frame, check them, and leave out those that the `settings` do not want."""
    denoised = DenoisedImage.of(image, settings.steps(image.ndim))
    for _ in range(detection.doublings):
        denoised = denoised.softer()
    objects = _objects(denoised, denoised.foreground(detection.background), detection.diameter, detection.threshold)
    labels, debris = objects.cells(detection.edge, seeds)
    if settings.dim_cells:
        labels, dim_debris = with_dim_cells(objects, labels, detection.edge, denoised.noise_floor, seeds)
        debris += dim_debris
    count = int(labels.max())
    is_debris = specks(labels, count) & (settings.min_size is None)
    if settings.dim_cells:
        is_debris |= haze(labels, count, denoised, objects.foreground)
    if seeds is not None:
        is_debris[labels[seeds]] = False
    debris += int(is_debris[1:].sum())
    labels, count = relabelled(labels, np.arange(count + 1) * ~is_debris)
    shapes, cut = LabelMoments.of(labels, count), touches_border(labels, count)
    warnings = _check_polarity(denoised, labels) or [
        *_check_outlines(labels, shapes, cut, image),
        *_check_background(denoised, objects, labels, settings),
        *_check_phase(image, settings),
    ]
    if seeds is not None and not labels[seeds].all():
        warnings.append(messages.SEEDS_IGNORED())

    is_wanted, notes = wanted_cells(shapes.size * np.prod(denoised.spacing), cut, settings)
    if notes:
        labels, _ = relabelled(labels, np.arange(count + 1) * is_wanted)
    if debris:
        notes += (messages.LEFT_OUT(count=debris, why="debris"),)
    return FoundCells(labels, notes + denoised.spoilt.notes(), tuple(warnings))


def wanted_cells(sizes: np.ndarray, cut: np.ndarray, settings: SegmentSettings) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return whether the `settings` keep each label from 0, and notes on those that they do not."""
    unwanted = {
        "too small": (sizes > 0) & (sizes < (settings.min_size or 0)),
        "too large": sizes > (settings.max_size or np.inf),
        "cut by the border": (sizes > 0) & cut & settings.exclude_border,
    }
    notes = tuple(messages.LEFT_OUT(count=which.sum(), why=why) for why, which in unwanted.items() if which.any())
    return ~np.any([*unwanted.values()], axis=0), notes


def _objects(denoised: DenoisedImage, foreground: np.ndarray, diameter: float, threshold: float) -> BrightObjects:
    """Return the bright objects above a `threshold` that is in the image's units."""
    return BrightObjects(foreground, denoised.noise, denoised.spacing, diameter, threshold / denoised.unit)


def _phase_threshold(foreground: np.ndarray, threshold: float) -> float:
    """Return a threshold low enough for the thin cytoplasm of cells that have spread."""
    values = subsample(foreground)
    for _ in range(AUTOMATIC.max_threshold_halvings):
        lower, empty = threshold / 2, values[values <= threshold]
        if not empty.size or lower < AUTOMATIC.min_threshold_sigmas * robust_deviation(empty):
            break
        if empty[empty > lower].sum() <= AUTOMATIC.min_mass_gain * values[values > threshold].sum():
            break
        threshold = lower
    return threshold


def _check_polarity(denoised: DenoisedImage, labels: np.ndarray) -> list[Remark]:
    """Warn if the cells are dark on a bright background, or if there are none."""
    low, high = np.percentile(subsample(denoised.values), WARN.range_percentiles)
    rim = np.concatenate([denoised.values[..., [0, -1], :].ravel(), denoised.values[..., [0, -1]].ravel()])
    usual = min(np.median(rim), np.median(subsample(denoised.values)))
    if usual - low > max(WARN.dark_tail_ratio * (high - usual), denoised.noise_floor):
        return [messages.BRIGHT_GROUND()]
    if not labels.any():
        return [messages.NO_CELLS()]
    return []


def _check_outlines(labels: np.ndarray, shapes: LabelMoments, cut: np.ndarray, image: np.ndarray) -> list[Remark]:
    """Warn of many doubtful outlines.

    Shapes and sizes alone tell a crowd, but the image has a say in the count. If most outlines are odd, the table
    marks only the oddest, and this warning speaks for the rest.
    """
    count = len(cut) - 1
    is_odd = doubts_of(labels, shapes, cut, must_be_oval=True) > 0
    share = np.mean(is_odd[1:][~slivers(shapes, cut)[1:]])  # every image has slivers
    is_crowd = share > WARN.max_doubtful_share_in_crowd and _count_touching(labels) > max(WARN.crowd_count, count / 2)
    if not is_crowd and share <= WARN.max_doubtful_share:
        return []
    marked = np.count_nonzero(doubts_of(labels, shapes, cut, image, must_be_oval=not is_crowd)[1:])
    if is_crowd:
        return [messages.CROWDED(marked=marked, count=count, share=marked / count)]
    if marked <= WARN.max_doubtful_share * count:
        return []
    return [messages.DOUBTFUL_CELLS(marked=marked, count=count, share=marked / count)]


def _check_background(
    denoised: DenoisedImage, objects: BrightObjects, labels: np.ndarray, settings: SegmentSettings
) -> list[Remark]:
    """Warn if the cells are barely above the noise, or leave too little background for a phase."""
    warnings = []
    if np.median(subsample(objects.foreground[labels > 0])) < 2 * denoised.noise_floor:
        warnings.append(messages.DIM_CELLS())
    if settings.wavelength and np.mean(labels > 0) > WARN.confluent_share:
        warnings.append(messages.CONFLUENT())
    return warnings


def _check_phase(image: np.ndarray, settings: SegmentSettings) -> list[Remark]:
    """Warn if the image is no phase: a wavelength may be left over, or the phase have been saved as grey levels."""
    if not settings.wavelength:
        return []
    values = subsample(image)
    span = np.nanmax(values, initial=-np.inf) - np.nanmin(values, initial=np.inf)
    are_counts = span > WARN.max_integer_phase_radians and np.array_equal(values, values.round(), equal_nan=True)
    if not are_counts and span <= WARN.max_phase_radians:
        return []
    return [messages.NOT_A_PHASE()]


def _count_touching(labels: np.ndarray) -> int:
    """Return how many labels touch another."""
    return len(np.unique(labels.ravel()[shared_faces(labels)]))
