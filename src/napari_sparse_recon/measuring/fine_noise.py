"""The noise in the finest detail of an image, and how it grows with the brightness. For white noise, that is all."""

import math
from dataclasses import dataclass

import numpy as np

SECOND_DIFFERENCE_VARIANCE = 6
"""The second difference of white noise of variance 1 has this variance: the sum of the squares of 1, −2 and 1."""
STEP_VARIANCE = 1 / 12
"""A value that is spread evenly over one step has this variance, as rounding has, or the places within a pixel."""
DEVIATION_OVER_MEDIAN = 1.4826
"""For Gaussian values about zero, this is their deviation over their median magnitude."""
_MOST_SAMPLES = 2**18


@dataclass(frozen=True)
class PhotonTransferFit:
    """These steer the fit of the variance against the brightness. All are empirical."""

    group_quantiles: tuple[float, ...] = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99, 1)
    """Pixels are grouped by brightness between these. Narrow groups at the top see a sparse specimen, and are noisy."""
    min_group_pixels: int = 30
    """A smaller group's variance is too uncertain to use."""
    max_over_brightest_median: float = 4
    """Brighter pixels are left out of the top group. Higher lets a rare bead bend the line."""
    max_square_over_variance: float = 16
    """Larger details are edges or hot pixels. Lower is more robust, and cuts off the noise's own tails."""
    min_growth_over_darkest: float = 0.4
    """Noise whose variance grows by less over the whole range counts as even. Lower takes texture for photon noise."""


PHOTON_TRANSFER = PhotonTransferFit()


@dataclass(frozen=True)
class ImageNoise:
    """It describes the noise of an image, in the image's units."""

    level: float
    """This is the standard deviation of a typical pixel."""
    gain: float = 0.0
    zero: float = 0.0
    """If the `gain` is not 0, the variance at a brightness v is gain·(v − zero)."""
    correlation: tuple[float, float] = (0.0, 0.0)
    """This is the correlation between neighbours along each of the last two axes."""
    coarse_factor: float = 1.0
    """This is the deviation of a mean over a few pixels each way, over what it would be without the correlation."""
    baseline: float | None = None
    """This is read with no light. It is known only if photons are so sparse that it shows."""


def robust_deviation(values: np.ndarray) -> float:
    """Return the deviation of Gaussian values about zero from their median magnitude, which outliers hardly move."""
    return DEVIATION_OVER_MEDIAN * float(np.median(np.abs(values)))


def measure_fine_noise(image: np.ndarray) -> ImageNoise:
    """Measure the noise in the finest detail of the last two axes, which any blur leaves to it. NaN is ignored."""
    detail, brightness = _finest_detail(image)
    if detail.size < 8:  # flat, or too small to tell noise from signal
        return ImageNoise(float(np.nanstd(image, dtype=np.float64)) if image.size < 100 else 0.0)
    order = np.argsort(brightness.astype(np.float32))
    edges = np.unique((np.array(PHOTON_TRANSFER.group_quantiles) * order.size).astype(int))
    groups = [group for group in np.split(order, edges[1:-1]) if group.size >= PHOTON_TRANSFER.min_group_pixels]
    level = math.sqrt(_variance(detail))
    if len(groups) < 4 or level == 0:
        return ImageNoise(level)
    # A bright bead is too rare to fill a group, but would pull the brightest group's mean far from its variance.
    above_darkest = brightness[groups[-1]] - brightness[groups[0]].mean()
    groups[-1] = groups[-1][above_darkest <= PHOTON_TRANSFER.max_over_brightest_median * np.median(above_darkest)]
    means = np.array([brightness[group].mean() for group in groups])
    variances = np.array([_variance(detail[group]) for group in groups]) + 1e-6 * level**2
    if np.ptp(means) < level / 4:
        return ImageNoise(level)
    # Neighbouring details overlap, so about a quarter are independent. A variance from n of those is off by √(2/n).
    certainty = np.sqrt([group.size / 4 / 2 for group in groups]) / variances
    (gain, darkest), covariance = np.polyfit(means - means[0], variances, 1, w=certainty, cov="unscaled")
    if (
        gain < 4 * math.sqrt(covariance[0, 0])
        or gain * np.ptp(means) < PHOTON_TRANSFER.min_growth_over_darkest * darkest
    ):
        return ImageNoise(level)
    return ImageNoise(level, float(gain), float(means[0] - max(darkest, 0) / gain))


def _finest_detail(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return second differences along both axes, at unit noise gain, and the mean of the same pixels."""
    planes = image.reshape(-1, *image.shape[-2:])
    planes = planes[:: math.ceil(planes.size / _MOST_SAMPLES)] if len(planes) > 1 else planes
    rows = max(3, _MOST_SAMPLES // (len(planes) * planes.shape[2]))
    if planes.shape[1] > 2 * rows:
        strips = planes[:, : planes.shape[1] // 3 * 3].reshape(-1, 3, planes.shape[2])
        planes = strips[:: planes.shape[1] // rows]
    detail = brightness = planes.astype(np.float64)
    for axis in (1, 2):
        if planes.shape[axis] >= 3:
            detail = np.diff(detail, 2, axis) / math.sqrt(SECOND_DIFFERENCE_VARIANCE)
            lines = np.moveaxis(brightness, axis, 0)
            brightness = np.moveaxis(lines[:-2] + lines[1:-1] + lines[2:], 0, axis) / 3
    if detail.shape == planes.shape:
        return np.empty(0), np.empty(0)
    # Where nothing varies, the image has been masked or clipped.
    inner = tuple(slice(1, -1) if n < size else slice(None) for n, size in zip(detail.shape, planes.shape, strict=True))
    varies = np.isfinite(detail) & ((detail != 0) | (np.abs(brightness - planes[inner]) > 1e-9 * np.abs(brightness)))
    return detail[varies], brightness[varies]


def _variance(detail: np.ndarray) -> float:
    """Return the variance about zero, without the values that edges and hot pixels put beyond four deviations."""
    squares = detail**2
    middle = squares.size // 2  # several times faster than np.median, which looks for two values
    # The median square of Gaussian values is 0.455 times their variance.
    variance = float(np.partition(squares, middle)[middle]) / 0.455 or float(squares.mean())
    for _ in range(3):
        variance = float(squares[squares <= PHOTON_TRANSFER.max_square_over_variance * variance].mean()) or variance
    return variance
