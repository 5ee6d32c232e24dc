"""Richardson-Lucy with momentum and open edges, stopped in each part of the field before the noise grows there."""

import math
from collections.abc import Iterator

import numpy as np

from ...core.method import Step
from ...numerics.arrays import (
    Array,
    affine,
    along,
    at_least,
    copy_of,
    fill,
    filled,
    interpolated,
    is_missing,
    namespace,
    portable,
    to_numpy,
)
from ...numerics.binning import binned, enlarged, smoothed
from ...numerics.jit import lean_kernel
from ...numerics.parallel import in_parallel
from ...numerics.reductions import sums_of_squares
from .camera import noise_variance
from .detail import Detail, sample_spectra
from .margins import bridged
from .problem import Estimate, Problem
from .sampling import UNRESOLVED

MOST_ITERATIONS = 200
_BIN = 2
_SMOOTH, _DIM = 0.6, 0.1
"""The smooth start's deviation in widths of the PSF, and its least light over the noise in the dark."""
_FEWEST_FOR_CLIPPED = 5
_LEAST_SEEN = 0.02
"""A voxel of the margin counts as sending at least this share of its light into the image, which bounds its steps."""
_FAINT = 1e-5
"""Of the mean light: the least that a prediction counts as."""
_LEAST_LIGHT = 1e-12
"""A pixel at zero could never come back, and denormal numbers are slow."""
_NEVER = 1e9
_TABULATED = 24
"""Counts between which the best is interpolated."""
_MOMENTUM_DIVISOR = 8
"""See `best_iterations`."""


def richardson_lucy(problem: Problem) -> Iterator[Step]:
    """With m the mask of what was seen, and z the light moved on by Nesterov's momentum::

        x ← z · (1 + Hᵀ(m·(y − Hz)/(Hz + b)) / Hᵀm)

    Bertero and Boccacci, Astron. Astrophys. 437 (2005). The constant b covers readings below the offset, which so need
    not be clipped, and the noise of the glow under a widefield stack, which would grow into dots. The momentum ignores
    the data, so that tiles agree.
    """
    blur, camera, dark, data = problem.blur, problem.model.camera, np.float32(problem.dark), problem.data
    xp, stops = namespace(data), _stops(problem)
    last, brightness = math.ceil(min(float(stops.max()), _NEVER)), max(-problem.dark, 1)
    reach, gains = _share_seen(problem)
    clipped = xp.zeros_like(data[:1], dtype=xp.bool) if problem.clipped is None else problem.clipped
    noiseless = camera.black if camera.zero is None else camera.zero
    lowest = min(camera.darkest, noiseless) if problem.grid.is_deep else camera.darkest
    levels = problem.dark, max(problem.dark - camera.scaled(lowest), 0), _FAINT * brightness
    x = _smooth_start(problem) if problem.settings.stop_early else filled(data.shape, brightness, data)
    ahead, count, forth, back = copy_of(x), 0, blur.spare(), blur.spare()
    # On a periodic grid, blurring leaves an even start as it is.
    is_even = not (problem.settings.stop_early or problem.grid.is_deep)
    while True:
        if is_even and not count:
            error = fill(xp.empty_like(ahead[None]) if forth is None else forth, brightness)
        else:
            error = blur(ahead[None], box=problem.grid.box, out=forth)
        if problem.haze is not None and problem.added is not None:
            error += problem.added
        _relative_error(error[0], data, clipped, *levels)
        error = blur(error, adjoint=True, out=back)
        (moved, size), count = _advance(x, ahead, error[0], reach, gains, stops, count), count + 1
        del error
        yield Step(
            math.sqrt(moved / size) if size else 0.0,
            lambda: Estimate(problem, affine(x, 1, dark), problem.dark).outputs(),
            final=count >= last,
            notes=problem.notes,
            warnings=lambda: problem.warnings,
        )


def _share_seen(problem: Problem) -> tuple[Array, Array]:
    """Hᵀm, as a volume or as one plane for all, and a factor for each plane."""
    grid, direct = problem.grid, problem.blur.separable
    if direct and len(grid.shape) == 3 and not np.isnan(grid.crop(problem.data).min()):
        deep, down, across = direct.adjoint_of_box(grid.box, grid.shape)
        return np.outer(down, across)[None], deep[:, None, None]
    xp = namespace(problem.data)
    reach = problem.blur(xp.astype(~is_missing(problem.data), xp.float32)[None], adjoint=True)[0]
    return reach, along(np.ones(len(reach), np.float32), 0, reach)


def _smooth_start(problem: Problem) -> Array:
    """What is left where the image holds too little for even one iteration."""
    grid, bins = problem.image_grid, (_BIN,) * problem.data.ndim
    light = binned(bridged(problem.grid.sample(problem.data), grid, problem.model.psf), bins) - np.float32(problem.dark)
    if problem.haze is not None:
        light -= binned(problem.haze, bins)
    light = smoothed(light, [max(_SMOOTH * width, _BIN) / _BIN for width in problem.model.psf.widths])
    counts = problem.model.camera.counts
    noise_in_dark = math.sqrt(noise_variance(problem.dark, counts, counts**-2)) if counts else 1
    least = _DIM * min(max(-problem.dark, 0), noise_in_dark, 1)
    return problem.grid.take_from(grid, enlarged(at_least(light, least), bins, grid.shape))


def best_iterations(detail: Detail) -> Array:
    """On the maps' grid, the count by which as much has been restored as the image holds there.

    On an even field, n iterations restore the share 1 − (1 − |H|²)ᵗ of a frequency, where momentum makes t ≈ n + n²/8.
    """
    gains, share = sample_spectra(detail.pilot.shape, detail.transfer)
    left = np.log1p(-np.minimum(np.abs(gains / to_numpy(detail.transfer[(0,) * detail.transfer.ndim])) ** 2, 1 - 1e-6))
    counts = np.append(0, np.geomspace(1, MOST_ITERATIONS, _TABULATED))
    freedoms = [float(share @ -np.expm1((count + count**2 / _MOMENTUM_DIVISOR) * left)) for count in counts]
    return interpolated(detail.freedoms, np.array(freedoms), counts)


def _stops(problem: Problem) -> Array:
    """At each voxel; or for one plane, if all are alike."""
    settings, grid, factor = problem.settings, problem.image_grid, np.float32(problem.settings.strength**-0.5)
    if settings.stop_early and problem.model.stop is None:
        # Through a PSF of one pixel, less than an iteration would only blur.
        fewest = 1 if problem.model.psf.lateral_width < UNRESOLVED else 0
        counts = at_least(best_iterations(problem.detail()) * factor, fewest)
        stops = problem.grid.take_from(grid, Detail.enlarge(counts, grid))
        if problem.clipped is not None:  # they look featureless, but have no noise to grow
            stops[problem.clipped] = max(float(stops.max()), _FEWEST_FOR_CLIPPED)
        return stops
    stop = (problem.model.stop or 0) * factor if settings.stop_early else np.inf
    return filled((1, *problem.data.shape[1:]), float(stop), problem.data)


@portable
def _relative_error(blurred: Array, data: Array, clipped: Array, dark: float, background: float, faint: float) -> None:
    """Replace Hz by m·(y − Hz)/(Hz + b). A `clipped` reading says only that the light is no less."""
    xp = namespace(blurred)
    error = (data - dark + background).clip(0, None) / (blurred + background).clip(faint, None) - 1
    blurred[...] = xp.where(xp.isnan(data) | (clipped & (error < 0)), 0, error)


@_relative_error.on_cpu
def _(blurred: Array, data: Array, clipped: Array, dark: float, background: float, faint: float) -> None:
    levels = np.array([dark, background, faint], np.float32)
    in_parallel(_compare, len(data), *_planes(blurred, data, clipped), levels)


@portable
def _advance(x: Array, z: Array, error: Array, reach: Array, gains: Array, stops: Array, count: int) -> list[float]:
    """Update x and z by Hᵀ of the error, wherever they have not stopped. Return the squared sizes of the step and x."""
    new = (z * (1 + error / (gains * reach).clip(_LEAST_SEEN, None))).clip(_LEAST_LIGHT, None)
    share = (stops - count).clip(0, 1)
    step, x[...] = share * (new - x), share * new + (1 - share) * x
    z[...] = namespace(x).maximum(x + count / (count + 3) * step, x / 2)
    return sums_of_squares(step, x)


@_advance.on_cpu
def _(x: Array, z: Array, error: Array, reach: Array, gains: Array, stops: Array, count: int) -> list[float]:
    sums = in_parallel(_update, len(x), *_planes(x, z, error, reach, stops), gains.ravel(), np.float32(count))
    return np.sum(sums, axis=0).tolist()


def _planes(*arrays: np.ndarray) -> list[np.ndarray]:
    return [array.reshape(len(array), -1) for array in arrays]


@lean_kernel
def _compare(
    start: int, stop: int, blurred: np.ndarray, data: np.ndarray, clipped: np.ndarray, levels: np.ndarray
) -> None:
    dark, background, faint, zero = levels[0], levels[1], levels[2], np.float32(0)
    for plane in range(start, stop):
        values, measured, is_clipped = blurred[plane], data[plane], clipped[plane % len(clipped)]
        for i in range(values.size):
            error = max(measured[i] - dark + background, zero) / max(values[i] + background, faint) - np.float32(1)
            values[i] = zero if math.isnan(measured[i]) | (is_clipped[i] & (error < 0)) else error


@lean_kernel
def _update(
    start: int,
    stop: int,
    estimate: np.ndarray,
    extrapolated: np.ndarray,
    errors: np.ndarray,
    reaches: np.ndarray,
    stops: np.ndarray,
    gains: np.ndarray,
    count: np.float32,
) -> tuple[float, float]:
    momentum, zero, one = count / (count + np.float32(3)), np.float32(0), np.float32(1)
    moved = size = 0.0
    for plane in range(start, stop):
        x, ahead, error, reach = estimate[plane], extrapolated[plane], errors[plane], reaches[plane % len(reaches)]
        last, gain, moved_here, size_here = stops[plane % len(stops)], gains[plane], zero, zero
        for i in range(x.size):
            seen = max(gain * reach[i], np.float32(_LEAST_SEEN))
            new = max(ahead[i] * (one + error[i] / seen), np.float32(_LEAST_LIGHT))
            share = min(max(last[i] - count, zero), one)
            step, new = share * (new - x[i]), share * new + (one - share) * x[i]
            x[i], ahead[i] = new, max(new + momentum * step, np.float32(0.5) * new)
            moved_here += step * step
            size_here += new * new
        moved, size = moved + float(moved_here), size + float(size_here)
    return moved, size
