"""Richardson-Lucy with momentum and open edges, stopped in each part of the field before the noise grows there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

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
from .detail import DetailMaps, sample_spectra
from .grid import extrapolate_margins
from .problem import DeconvolutionProblem, SceneEstimate
from .psf import PSF_LIMITS

_MIN_SENSITIVITY = 0.02
"""A voxel of the margin counts as sending at least this fraction of its light into the image, which bounds its steps.
Higher is steadier, and fills the margin more slowly. Empirical."""
_MIN_LIGHT = 1e-12
"""A pixel at zero could never come back, and denormal numbers are slow."""
_START_BIN = 2
"""The smooth start is made on bins of this side. More is faster, and starts further from the result."""


@dataclass(frozen=True)
class RichardsonLucySchedule:
    """These decide where Richardson-Lucy starts and stops. All are empirical."""

    max_iterations: int = 200
    """No automatic count at strength 1 is higher. More would sharpen very clean data further, and take longer."""
    min_saturated_iterations: int = 5
    """Saturated pixels look featureless, so they get at least so many. More raises their peaks further."""
    start_sigma_psf_widths: float = 0.6
    """The start is the image blurred by this much. More hides the noise of empty parts, and takes longer to sharpen."""
    start_min_over_dark_noise: float = 0.1
    """The start is at least so bright. Higher lets faint structure grow sooner, and lifts the background."""


RICHARDSON_LUCY = RichardsonLucySchedule()


def richardson_lucy(problem: DeconvolutionProblem) -> Iterator[Step]:
    """Yield the iterates x of the light above the dark level.

    With y the data, H the blur, m the mask of what was seen, and z the light moved on by Nesterov's momentum::

        x ← z · (1 + Hᵀ(m·(y − Hz)/(Hz + b)) / Hᵀm)

    Bertero and Boccacci, Astron. Astrophys. 437 (2005). The constant b covers readings below the offset, which so need
    not be clipped, and the noise of the glow under a widefield stack, which would grow into dots. The momentum ignores
    the data, so that tiles agree. No step takes x below the specimen's glow.
    """
    blur, camera, dark, data = problem.blur, problem.model.camera, np.float32(problem.dark), problem.data
    xp, stops = namespace(data), _stopping_iterations(problem)
    last, brightness = math.ceil(min(float(stops.max()), 1e9)), max(-problem.dark, 1)
    sensitivity, gains = _sensitivity(problem)  # Hᵀm
    clipped = xp.zeros_like(data[:1], dtype=xp.bool) if problem.clipped is None else problem.clipped
    noiseless = camera.black if camera.zero is None else camera.zero
    lowest = min(camera.darkest, noiseless) if problem.grid.is_widefield else camera.darkest
    b = max(problem.dark - camera.scaled(lowest), 0)
    levels = problem.dark, b, 1e-5 * brightness  # the last is the least that a prediction counts as
    x = _smooth_start(problem) if problem.settings.stop_early else filled(data.shape, brightness, data)
    least = at_least(filled((1, *data.shape[1:]), -problem.dark, data) + problem.lower_bound, _MIN_LIGHT)
    z, count, forth, back = copy_of(x), 0, blur.spare(), blur.spare()
    # On a periodic grid, blurring leaves an even start as it is.
    is_even = not (problem.settings.stop_early or problem.grid.is_widefield)

    def estimate() -> SceneEstimate:
        return SceneEstimate(problem, affine(x, 1, dark))

    while True:
        if is_even and not count:
            error = fill(xp.empty_like(z[None]) if forth is None else forth, brightness)
        else:
            error = blur(z[None], box=problem.grid.box, out=forth)  # Hz
        _relative_error(error[0], data, clipped, *levels)  # m·(y − Hz)/(Hz + b)
        error = blur(error, adjoint=True, out=back)  # Hᵀ of that
        (moved, size), count = _advance(x, z, error[0], sensitivity, gains, stops, least, count), count + 1
        del error
        yield Step(
            math.sqrt(moved / size) if size else 0.0,
            lambda: estimate().outputs(),
            final=count >= last,
            notes=problem.notes,
            warnings=lambda: estimate().warnings(is_settled=False),
        )


def _sensitivity(problem: DeconvolutionProblem) -> tuple[Array, Array]:
    """Return the sensitivity Hᵀm, as a volume or as one plane for all, and a factor for each plane."""
    grid, direct = problem.grid, problem.blur.separable
    if direct and len(grid.shape) == 3 and not np.isnan(grid.crop(problem.data).min()):
        axial, down, across = direct.adjoint_of_box(grid.box, grid.shape)
        return np.outer(down, across)[None], axial[:, None, None]
    xp = namespace(problem.data)
    sensitivity = problem.blur(xp.astype(~is_missing(problem.data), xp.float32)[None], adjoint=True)[0]
    return sensitivity, along(np.ones(len(sensitivity), np.float32), 0, sensitivity)


def _smooth_start(problem: DeconvolutionProblem) -> Array:
    """Return the first iterate, which is also the result where the image holds too little for even one iteration."""
    grid, bins = problem.image_grid, (_START_BIN,) * problem.data.ndim
    image = problem.onto_scene(extrapolate_margins(problem.grid.sample(problem.data), grid, problem.model.psf))
    light = binned(image, bins) - np.float32(problem.dark)
    del image
    light = smoothed(
        light,
        [
            max(RICHARDSON_LUCY.start_sigma_psf_widths * width, _START_BIN) / _START_BIN
            for width in problem.model.psf.widths
        ],
    )
    snr = problem.model.camera.snr
    noise_in_dark = math.sqrt(noise_variance(problem.dark, snr, snr**-2)) if snr else 1
    least = RICHARDSON_LUCY.start_min_over_dark_noise * min(max(-problem.dark, 0), noise_in_dark, 1)
    return problem.grid.take_from(grid, enlarged(at_least(light, least), bins, grid.shape))


def best_iterations(detail: DetailMaps) -> Array:
    """Return a map of the count at which the iterations have as many degrees of freedom as the image holds there.

    On an even field, n iterations restore the share 1 − (1 − |H|²)ᵗ of a frequency, where momentum makes t ≈ n + n²/8.
    """
    gains, share = sample_spectra(detail.pilot.shape, detail.transfer)
    left = np.log1p(-np.minimum(np.abs(gains / to_numpy(detail.transfer[(0,) * detail.transfer.ndim])) ** 2, 1 - 1e-6))
    iterations = np.append(0, np.geomspace(1, RICHARDSON_LUCY.max_iterations, 24))
    dof = [float(share @ -np.expm1((count + count**2 / 8) * left)) for count in iterations]
    return interpolated(detail.dof, np.array(dof), iterations)


def _stopping_iterations(problem: DeconvolutionProblem) -> Array:
    """Return the iteration at which each voxel stops, or one plane of them if all are alike."""
    settings, grid, factor = problem.settings, problem.image_grid, np.float32(problem.settings.strength**-0.5)
    if settings.stop_early and problem.model.stop is None:
        # Through a PSF of one pixel, less than an iteration would only blur.
        fewest = 1 if problem.model.psf.lateral_width < PSF_LIMITS.min_resolved_fwhm_px else 0
        iterations = at_least(best_iterations(problem.detail()) * factor, fewest)
        stops = problem.grid.take_from(grid, DetailMaps.enlarge(iterations, grid))
        if problem.clipped is not None:  # they look featureless, but have no noise to grow
            stops[problem.clipped] = max(float(stops.max()), RICHARDSON_LUCY.min_saturated_iterations)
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
    in_parallel(_relative_error_kernel, len(data), *_planes(blurred, data, clipped), levels)


@_relative_error.on_gpu
def _(blurred: Array, data: Array, clipped: Array, dark: float, background: float, faint: float) -> None:
    from ...numerics.triton_launch import launch_pointwise
    from .triton_richardson_lucy import relative_error

    launch_pointwise(relative_error, (blurred,), (data, clipped), *map(float, (dark, background, faint)))


@portable
def _advance(
    x: Array, z: Array, error: Array, sensitivity: Array, gains: Array, stops: Array, least: Array, count: int
) -> list[float]:
    """Update x and z by Hᵀ of the error, wherever they have not stopped. Return the squared sizes of the step and x."""
    new = (z * (1 + error / (gains * sensitivity).clip(_MIN_SENSITIVITY, None))).clip(least, None)
    share = (stops - count).clip(0, 1)
    step, x[...] = share * (new - x), share * new + (1 - share) * x
    z[...] = namespace(x).maximum(x + count / (count + 3) * step, x / 2)
    return sums_of_squares(step, x)


@_advance.on_cpu
def _(
    x: Array, z: Array, error: Array, sensitivity: Array, gains: Array, stops: Array, least: Array, count: int
) -> list[float]:
    sums = in_parallel(
        _advance_kernel, len(x), *_planes(x, z, error, sensitivity, stops, least), gains.ravel(), np.float32(count)
    )
    return np.sum(sums, axis=0).tolist()


@_advance.on_gpu
def _(
    x: Array, z: Array, error: Array, sensitivity: Array, gains: Array, stops: Array, least: Array, count: int
) -> list[float]:
    from ...numerics.triton_launch import launch_pointwise, programs_for
    from .triton_richardson_lucy import advance

    sums = x.new_empty((programs_for(x), 2))
    launch_pointwise(advance, (x, z), (error, sensitivity, gains, stops, least), float(count), _MIN_SENSITIVITY, sums)
    return sums.sum(0).tolist()


def _planes(*arrays: np.ndarray) -> list[np.ndarray]:
    return [array.reshape(len(array), -1) for array in arrays]


@lean_kernel
def _relative_error_kernel(
    start: int, stop: int, blurred: np.ndarray, data: np.ndarray, clipped: np.ndarray, levels: np.ndarray
) -> None:
    dark, background, faint, zero = levels[0], levels[1], levels[2], np.float32(0)
    for plane in range(start, stop):
        values, measured, is_clipped = blurred[plane], data[plane], clipped[plane % len(clipped)]
        for i in range(values.size):
            error = max(measured[i] - dark + background, zero) / max(values[i] + background, faint) - np.float32(1)
            values[i] = zero if math.isnan(measured[i]) | (is_clipped[i] & (error < 0)) else error


@lean_kernel
def _advance_kernel(
    start: int,
    stop: int,
    estimate: np.ndarray,
    extrapolated: np.ndarray,
    errors: np.ndarray,
    sensitivities: np.ndarray,
    stops: np.ndarray,
    lower_bounds: np.ndarray,
    gains: np.ndarray,
    count: np.float32,
) -> tuple[float, float]:
    momentum, zero, one = count / (count + np.float32(3)), np.float32(0), np.float32(1)
    moved = size = 0.0
    for plane in range(start, stop):
        x, z, error, sensitivity = (
            estimate[plane],
            extrapolated[plane],
            errors[plane],
            sensitivities[plane % len(sensitivities)],
        )
        last, gain, moved_here, size_here = stops[plane % len(stops)], gains[plane], zero, zero
        least = lower_bounds[plane % len(lower_bounds)]
        for i in range(x.size):
            seen = max(gain * sensitivity[i], np.float32(_MIN_SENSITIVITY))
            new = max(z[i] * (one + error[i] / seen), least[i])
            share = min(max(last[i] - count, zero), one)
            step, new = share * (new - x[i]), share * new + (one - share) * x[i]
            x[i], z[i] = new, max(new + momentum * step, np.float32(0.5) * new)
            moved_here += step * step
            size_here += new * new
        moved, size = moved + float(moved_here), size + float(size_here)
    return moved, size
