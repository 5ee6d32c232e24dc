"""Richardson-Lucy with momentum, open edges and a stop chosen by cross-validation."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ...numerics.fourier import Fourier
from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel
from .grid import Grid
from .settings import DeconvolutionSettings

MOST_ITERATIONS = 200
_HELD_OUT, _TRIAL_SIZE = 0.15, 2**18
_DARK = np.float32(1e-5)


def richardson_lucy(fourier: Fourier, transfer: np.ndarray, data: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Yield the estimate, in one reused array, and its relative change. `data` is about 1, and NaN where unseen.

    With m the mask of what was seen, and z the estimate moved on by Nesterov's momentum::

        x ← z · (1 + Hᵀ(m·(y/Hz − 1)) / Hᵀm)

    Bertero and Boccacci, Astron. Astrophys. 437 (2005). The momentum ignores the data, so that tiles agree.
    """
    seen = fourier.filter((~np.isnan(data)).astype(np.float32)[None], transfer, adjoint=True)
    reach = 1 / np.maximum(seen, np.float32(0.02), out=seen)
    x, ahead = np.ones((2, 1, *data.shape), np.float32)
    count = 0
    while True:
        error = fourier.filter(ahead, transfer)
        in_parallel(_compare, error.size, error.ravel(), data.ravel())
        error = fourier.filter(error, transfer, adjoint=True)
        flat = (array.ravel() for array in (x, ahead, error, reach))
        moved, size = np.sum(in_parallel(_update, x.size, *flat, np.float32(count / (count + 3))), axis=0)
        count += 1
        yield x[0], math.sqrt(moved / size) if size else 0.0


def best_iteration(light: np.ndarray, psf: np.ndarray, settings: DeconvolutionSettings) -> int:
    """The count at which a run on the busiest part of the image best predicts pixels that it was not shown."""
    light = _busiest_part(light)
    grid = Grid.around(light.shape, psf, settings.model_copy(update={"boundary": "open"}))
    data, transfer = grid.measurements(light), grid.transfer(psf)
    held = (np.random.default_rng(0).random(data.shape) < _HELD_OUT) & ~np.isnan(data)
    truth = data[held].astype(np.float64)
    data[held] = np.nan
    best, least = 1, math.inf
    for count, (x, _) in enumerate(richardson_lucy(grid.fourier, transfer, data), 1):
        if count < 10 or count % (count // 10 + 1) == 0:
            predicted = np.maximum(grid.fourier.filter(x[None], transfer)[0][held], 0) + 1e-2
            deviance = float(np.sum(predicted - (truth + 1e-2) * np.log(predicted)))
            best, least = (count, deviance) if deviance < least else (best, least)
        if count >= min(MOST_ITERATIONS, 1.3 * best + 4):
            break
    return best


def _busiest_part(image: np.ndarray) -> np.ndarray:
    sizes = list(image.shape)
    while math.prod(sizes) > _TRIAL_SIZE:
        sizes[int(np.argmax(sizes))] = max(sizes) * 7 // 8
    for axis, size in enumerate(sizes):
        profile = np.nansum(np.moveaxis(image, axis, 0) ** 2, axis=tuple(range(1, image.ndim)))
        start = ndimage.uniform_filter1d(profile, size, mode="constant").argmax() - size // 2
        image = image.take(np.arange(size) + np.clip(start, 0, len(profile) - size), axis)
    return image


@kernel
def _compare(start: int, stop: int, blurred: np.ndarray, data: np.ndarray) -> None:
    blurred, data = blurred[start:stop], data[start:stop]
    for i in range(blurred.size):
        blurred[i] = np.float32(0) if math.isnan(data[i]) else data[i] / max(blurred[i], _DARK) - np.float32(1)


@kernel
def _update(
    start: int, stop: int, x: np.ndarray, ahead: np.ndarray, error: np.ndarray, reach: np.ndarray, momentum: np.float32
) -> tuple[float, float]:
    x, ahead, error, reach = x[start:stop], ahead[start:stop], error[start:stop], reach[start:stop]
    moved = size = np.float32(0)
    for i in range(x.size):
        # A pixel at zero could never come back, and denormal numbers are slow.
        new = max(ahead[i] * (np.float32(1) + error[i] * reach[i]), np.float32(1e-12))
        step = new - x[i]
        x[i], ahead[i] = new, max(new + momentum * step, np.float32(0.5) * new)
        moved += step * step
        size += new * new
    return float(moved), float(size)
