"""The smooth glow on which a specimen's detail stands, such as the cytoplasm around vesicles.

Sharpening a bright point digs a dark moat around it, with a ring of false points beyond. Only a lower bound stops that,
and the camera's offset lies too far below. So the scene is modelled as the glow plus detail that is not negative.

The glow is a low local quantile of the image, which points and lines do not raise. Where the image dips below that by
more than its noise, there is a hole, an edge or dense texture, which the blur has partly filled. There the glow is
lowered by many times the dip, so that the solver is free to restore it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array, at_least, copy_of, filled, map_beside, namespace, take
from ...numerics.binning import binned, enlarged, smoothed
from ...numerics.holes import fill_holes
from ...numerics.smoothing import gaussian_taps
from .camera import noise_variance

_BIN = 2
"""The image is binned by so many voxels along each axis, and its quantiles are taken on bins of those bins. More is
faster and less noisy, and misses narrow dark holes."""
_SAMPLES_ACROSS = {2: 10, 3: 6}
"""A window is sampled at so many places along each axis of a plane, or of a volume."""


@dataclass(frozen=True)
class GlowEstimation:
    """These decide how closely the lower bound follows the image. All are empirical."""

    denoising_sigma_psf_widths: float = 0.35
    """The image is first smoothed by this. More finds fainter holes, and hides fine texture."""
    windows_psf_widths: tuple[float, ...] = (9.0, 24.0)
    """The glow is the highest that any window of these sides shows. A small one follows an uneven glow, and a large one
    sees between crowded filaments."""
    quantile: float = 0.3
    """So much of a window is taken to show the glow alone. Lower suits a denser specimen, and notices fewer dips."""
    noise_dip_sigmas: float = 2.5
    """A dip counts from this depth, in deviations of the noise. Lower lets the noise open moats."""
    dip_sigma_over_window: float = 0.15
    """The dips' root mean square is taken over so wide a region. Wider leaves moats further around a hole."""
    depth_over_dip: float = 20.0
    """The glow is lowered by so many times that. Lower fills the gaps of dense texture."""
    slack_sigmas: float = 3.0
    """Where nothing is bright, it is also lowered by so much noise, which may hide faint holes."""
    moat_peak_sigmas: float = 4.0
    """That slack is halved where the peaks have this root mean square. Higher leaves moats around dimmer points."""


GLOW = GlowEstimation()


def find_glow(image: Array, widths: Sequence[float], dark: float, snr: float | None) -> Array:
    """Return the glow of an `image` in noise units, for a PSF of these `widths`. It is nowhere below `dark`."""
    xp, bins = namespace(image), (_BIN,) * image.ndim
    widths = [max(width / _BIN, 1) for width in widths]
    sigmas = [GLOW.denoising_sigma_psf_widths * width for width in widths]
    smooth = smoothed(binned(fill_holes(image), bins), sigmas)
    noise_left = math.prod(float(np.sum(gaussian_taps(sigma) ** 2)) / _BIN for sigma in sigmas)
    glow = filled(smooth.shape, dark, smooth)
    for window in GLOW.windows_psf_widths:
        level = _local_quantile(smooth, [window * width for width in widths])
        noise = xp.sqrt(noise_left * noise_variance(level, snr))
        region = [GLOW.dip_sigma_over_window * window * width for width in widths]
        dips = at_least(level - smooth - GLOW.noise_dip_sigmas * noise, 0)
        dips = smoothed(dips**2, region)
        peaks = smoothed(at_least(smooth - level, 0) ** 2, region)
        slack = GLOW.slack_sigmas * noise / (1 + peaks / (GLOW.moat_peak_sigmas * noise) ** 2)
        glow = xp.maximum(glow, level - GLOW.depth_over_dip * xp.sqrt(at_least(dips, 0)) - slack)
    return enlarged(glow, bins, image.shape)


def _local_quantile(image: Array, sides: Sequence[float]) -> Array:
    """Return the quantile in a window of these `sides` around each voxel, from some samples in each, and smoothly."""
    xp, count, bins = namespace(image), _SAMPLES_ACROSS[image.ndim], (_BIN,) * image.ndim
    places = []  # along each axis, those of each window's samples
    for size, side in zip(image.shape, sides, strict=True):
        offsets = np.rint(0.5 + side * np.linspace(-0.5, 0.5, count)).astype(int)
        mirrored = np.pad(np.arange(size), offsets[-1] + _BIN, "symmetric")
        places.append(mirrored[np.add.outer(np.arange(0, size, _BIN), offsets) + offsets[-1] + _BIN])

    def quantiles(first: int) -> Array:
        samples = take(image, places[0][first : first + rows], 0)
        for axis in range(1, image.ndim):
            samples = take(samples, places[axis], 2 * axis)
        samples = xp.permute_dims(samples, (*range(0, samples.ndim, 2), *range(1, samples.ndim, 2)))
        samples = xp.sort(samples.reshape(*samples.shape[: image.ndim], -1), stable=False)
        return copy_of(samples[..., int(GLOW.quantile * samples.shape[-1])])

    rows = max(1, 2**18 // (count * math.prod(each.size for each in places[1:])))
    coarse = xp.concat(map_beside(image, quantiles, range(0, len(places[0]), rows)))
    return enlarged(smoothed(coarse, [side / count / _BIN for side in sides]), bins, image.shape)
