"""The grid on which the scene is reconstructed, and the extrapolation of an image into that grid's margins.

The FFT's convolution is periodic. So the grid is the image's with a margin of unknown scene around it, and perhaps
finer along one axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from ...numerics.arrays import HOST, Array, beside, fill, map_beside, namespace, padded, size_of, take, to_numpy
from ...numerics.binning import smoothed
from ...numerics.blur import Blur
from ...numerics.derivatives import AFTER, BEFORE
from ...numerics.fourier import Fourier, fast_length
from ...numerics.holes import fill_holes
from .measured_psf import resample
from .psf import FWHM_OVER_SIGMA, Psf
from .settings import DeconvolutionSettings

ALIGNMENT = 4
"""Coarse maps fall on the same pixels in a tile as in the whole, if margins and overlaps are multiples of this."""


@dataclass(frozen=True)
class GridMargins:
    """These size the margins and fill them. All are empirical.

    A wider margin lets less light wrap around from the opposite edge, and costs time and memory. Each size is that of
    the margins at both ends of an axis together.
    """

    uncut_voxels: int = 24
    """Room for two radii of the PSF is cut down to one radius or half the image, but not below this."""
    ringing_psf_radii: int = 6
    """A bright edge rings so far, and the lateral margin holds that."""
    max_ringing_px: int = 28
    """Ringing is given no more room than this."""
    widefield_voxels: tuple[int, int, int] = (8, 48, 48)
    """A widefield cone is too large for any margin, so that is cut down, but not below so many voxels in z, y and x."""
    widefield_psf_widths: tuple[int, int, int] = (3, 16, 16)
    """Nor is it cut below so many widths of the PSF."""
    widefield_stack_fraction: float = 0.2
    """Along z, it is also at least this fraction of the stack."""
    noise_over_step_range: tuple[float, float] = (0.2, 10.0)
    """This bounds `_noise_over_step`. With more noise, the extrapolation rests on more samples and follows the edge
    less closely."""
    step_cap_quantile: float = 0.98
    """Steps are capped here, so that a few edges do not decide. Lower takes the image to be smoother."""
    blur_px_per_px: float = 0.3
    """The margin is blurred along the edge by so much for each pixel away from it. Less leaves streaks of noise; more
    breaks off the structures that cross the edge."""


MARGINS = GridMargins()


def upsampling(settings: DeconvolutionSettings, axes: str) -> tuple[int, ...]:
    """Return for each of the `axes` how many times finer the scene is than the image."""
    return tuple(settings.upsample if axis == settings.upsample_axis else 1 for axis in axes)


def subdivided(image: Array, factors: tuple[int, ...]) -> Array:
    """Return an image whose voxels are cut into so many parts along one axis, smoothly, and each keeping its mean.

    The running sum over seven voxels is interpolated by a polynomial, whose differences give the parts.
    """
    xp, axis, factor = namespace(image), int(np.argmax(factors)), max(factors)
    if factor == 1:
        return image
    polynomials = np.linalg.solve(np.vander(np.arange(8.0) - 3), np.tri(8, 7, -1))
    sums = np.vander(np.linspace(0, 1, factor + 1), 8) @ polynomials
    size, lead = image.shape[axis], (slice(None),) * axis
    wide = take(image, np.pad(np.arange(size), 3, "symmetric"), axis)
    parts = [
        sum(tap * wide[*lead, shift : shift + size] for shift, tap in enumerate(taps))
        for taps in (factor * np.diff(sums, axis=0)).tolist()
    ]
    return xp.stack(parts, axis=axis + 1).reshape(*image.shape[:axis], size * factor, *image.shape[axis + 1 :])


@dataclass(frozen=True)
class SceneGrid:
    """It is the periodic grid of the scene: the image's voxels, upsampled by `factors`, with `margins` around them."""

    factors: tuple[int, ...]
    margins: tuple[tuple[int, int], ...]
    shape: tuple[int, ...]
    is_widefield: bool
    """If it is, the margin along z is too thin for the PSF, and `blur` keeps it from wrapping around."""

    @classmethod
    def around(cls, shape: tuple[int, ...], psf: Psf, settings: DeconvolutionSettings) -> Self:
        """Return the grid for an image of this `shape`, with sides that the FFT is fast for if the boundary is open."""
        # Without a blur, the data say nothing of what lies between the samples, and the result is interpolated instead.
        factors = upsampling(settings, "ZYX"[-len(shape) :]) if psf.values.size > 1 else (1,) * len(shape)
        margins, totals = [], []
        widefield = settings.boundary == "open" and psf.is_widefield(shape)
        for axis, (size, radius, factor) in enumerate(zip(shape, psf.reach, factors, strict=True)):
            total = size * factor
            if settings.boundary == "open":
                # Long tails are faint enough for both edges to share one margin.
                room = min(2 * radius, max(radius, size // 2, MARGINS.uncut_voxels)) * factor + 2 * AFTER
                if axis >= len(shape) - 2:  # so that what is bright at one edge does not ring at the other
                    room = max(room, min(MARGINS.max_ringing_px, MARGINS.ringing_psf_radii * radius) * factor)
                if widefield:
                    voxels, widths = MARGINS.widefield_voxels[axis], MARGINS.widefield_psf_widths[axis]
                    least = max(
                        voxels, widths * psf.widths[axis], 0 if axis else MARGINS.widefield_stack_fraction * size
                    )
                    room = min(room, math.ceil(least) * factor)
                total = fast_length(total + room)
            spare = total - size * factor
            before = spare // 2 if spare < 2 * ALIGNMENT else spare // (2 * ALIGNMENT) * ALIGNMENT
            margins.append((before, spare - before))
            totals.append(total)
        return cls(factors, tuple(margins), tuple(totals), widefield)

    @property
    def can_be_binned(self) -> bool:
        """Tell whether its planes can be binned by 4 along both axes, and leave at least 8 bins."""
        return all(side % ALIGNMENT == 0 and side >= 8 * ALIGNMENT for side in self.shape[-2:])

    @property
    def box(self) -> tuple[slice, ...]:
        """Return the slices of what lies within the margins."""
        return tuple(
            slice(before, size - after) for (before, after), size in zip(self.margins, self.shape, strict=True)
        )

    @cached_property
    def fourier(self) -> Fourier:
        return Fourier(self.shape)

    def blur(self, psf: np.ndarray, like: Array = HOST) -> Blur:
        """Return the blur by the PSF and then by the mean over each of the image's voxels, on the device of `like`."""
        if max(self.factors) > 1:
            radii = [(size // 2 + 1) * factor - 1 for size, factor in zip(psf.shape, self.factors, strict=True)]
            axis, factor = int(np.argmax(self.factors)), max(self.factors)
            if psf.shape[axis] > 1:
                middle, steps = [size // 2 for size in psf.shape], [1 / each for each in self.factors]
                psf = resample(psf, middle, steps, radii).clip(0)
            psf = np.pad(psf, [(factor, factor) if index == axis else (0, 0) for index in range(psf.ndim)])
            psf = ndimage.correlate1d(psf / psf.sum(), np.full(factor, 1 / factor), axis, mode="constant")
        if self.is_widefield:
            return Blur.deep(self.fourier, beside(psf, like), range(self.shape[0])[self.box[0]])
        return Blur.of(self.fourier, beside(psf, like))

    def measurements(self, image: Array, elsewhere: float = np.nan) -> Array:
        """Return an array on the grid with each pixel of the `image` where it was measured."""
        data = fill(namespace(image).empty(self.shape, dtype=image.dtype, device=image.device), elsewhere)
        fill(self.sample(data), image)
        return data

    def sample(self, scene: Array) -> Array:
        """Return a view of the places where the image was measured."""
        return self.crop(scene)[tuple(slice(factor // 2, None, factor) for factor in self.factors)]

    def take_from(self, coarse: "SceneGrid", values: Array, *, is_scene: bool = False) -> Array:
        """Return on this grid the `values` of a `coarse` one, which is the same image's without upsampling.

        A scene is interpolated, and a map is repeated, which keeps it within its range.
        """
        if coarse == self:
            return values
        if is_scene:
            return padded(subdivided(coarse.crop(values), self.factors), self.margins, "edge")
        finer = namespace(values).repeat(coarse.crop(values), max(self.factors), axis=int(np.argmax(self.factors)))
        return padded(finer, self.margins, "edge")

    def crop(self, scene: Array) -> Array:
        """Return a view of the `scene` without its margins."""
        return scene[(slice(None),) * (scene.ndim - len(self.shape)) + self.box]

    def cut_seams(self, weights: Array) -> Array:
        """Zero the `weights` of derivatives that would tie one edge to the opposite one."""
        for axis, (margin, _) in enumerate(self.margins):
            if margin:
                layers = namespace(weights).moveaxis(weights, axis, 0)
                layers[-AFTER:] = layers[:BEFORE] = 0
        return weights


def extrapolate_margins(image: Array, grid: SceneGrid, psf: Psf) -> Array:
    """Return an `image` in noise units carried on through the margins, so that a linear filter finds no seam.

    A mirror image would have a kink, which passes for fine detail.
    """
    xp, inner = namespace(image), fill_holes(image)
    whole = xp.empty(grid.shape, dtype=inner.dtype, device=image.device)
    fill(grid.crop(whole), inner)
    for axis, (before, after) in enumerate(grid.margins):
        if before + after:
            noise = _noise_over_step(xp.moveaxis(inner, axis, -1), math.ceil(2 * psf.widths[axis]))
            known, weights = _prediction_weights(image.shape[axis], before + after, psf.widths[axis], noise)
            # The margins of the earlier axes are carried on too.
            layers = xp.moveaxis(whole[(slice(None),) * (axis + 1) + grid.box[axis + 1 :]], axis, 0)
            margin = xp.tensordot(beside(weights, image), layers[beside(before + known, image)], axes=1)
            _blur_along_edge(margin)
            layers[len(layers) - after :], layers[:before] = margin[:after], margin[after:]
    return whole


def _blur_along_edge(margin: Array) -> None:
    """Blur a margin in place, or the edge's noise is drawn out into streaks, which pass for fine detail."""

    def blur_layer(index: int) -> None:
        distance = min(index + 1, len(margin) - index)
        margin[index] = smoothed(margin[index], [MARGINS.blur_px_per_px * distance] * (margin.ndim - 1))

    map_beside(margin, blur_layer, range(len(margin)))


def _noise_over_step(lines: Array, lag: int) -> float:
    """Return the variance of the noise, over that of a step of the random walk that the `lines` resemble."""
    stride = math.ceil((size_of(lines) / 2**15) ** (1 / max(lines.ndim - 1, 1)))
    lines = to_numpy(lines[(slice(None, None, stride),) * (lines.ndim - 1)])
    if lines.shape[-1] <= lag:
        return MARGINS.noise_over_step_range[1]
    squares = (lines[..., lag:] - lines[..., :-lag]) ** 2
    step = (float(np.minimum(squares, np.quantile(squares, MARGINS.step_cap_quantile)).mean()) - 2) / lag
    return float(np.clip(1 / max(step, 1e-9), *MARGINS.noise_over_step_range))


def _prediction_weights(size: int, gap: int, width: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices near both ends of a line, and the weights on them that fill a `gap` from end to start.

    Each end is predicted onwards as a random walk that was blurred to this `width` at half maximum, plus `noise`. The
    two meet only in the middle of the gap, so that a bright edge does not reach the opposite one.
    """
    remembered = math.ceil(4 * width + 4)
    # The covariance comes from a periodic line that is many times as long as the lags that are needed.
    count, length = min(size, remembered), 8 * (gap + remembered)
    frequencies = np.fft.rfftfreq(length)
    passed = np.exp(-((2 * np.pi * frequencies * width / FWHM_OVER_SIGMA) ** 2))
    covariance = np.fft.irfft(passed / (4 * np.sin(np.pi * frequencies) ** 2 + 1e-6) + noise, length)
    among, across = (
        covariance[np.subtract.outer(rows, np.arange(count))] for rows in (np.arange(count), count + np.arange(gap))
    )
    onwards = np.linalg.solve(among, across.T).T
    kept = np.cos(np.pi / 2 * (2 * (np.arange(gap) + 0.5) / gap - 0.5).clip(0, 1)) ** 2
    onwards *= kept[:, None] / onwards.sum(1, keepdims=True)
    return np.r_[size - count : size, :count], np.hstack([onwards, onwards[::-1, ::-1]]).astype(np.float32)
