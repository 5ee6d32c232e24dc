"""The coarse scene of a widefield stack, from which the regularised solver starts.

What the missing cone hides is coarse, and only the absence of negative light brings it back. That takes many
iterations, which on binned planes are cheap. They are Richardson-Lucy's, which keep empty space empty, and they start
with the light where the `FocusedDetail` is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...numerics.arrays import Array, namespace, pointwise, take
from ...numerics.binning import binned, enlarged
from .focus import FocusedDetail
from .grid import ALIGNMENT
from .problem import DeconvolutionProblem
from .widefield import mean_light, rough_iterates

_BINS = (1, ALIGNMENT, ALIGNMENT)


@dataclass(frozen=True)
class CoarseSolving:
    """These decide how far the coarse scene is solved. Both are empirical."""

    iterations: int = 40
    """More fill more of the missing cone and leave less haze, but break smooth bodies into grains."""
    iterations_per_picture: int = 20
    """One in so many is shown meanwhile."""


COARSE = CoarseSolving()


@dataclass(frozen=True, eq=False)
class CoarseScene:
    """It holds the `light` of a scene above its `dark` level, on the binned `SceneGrid`."""

    light: Array
    dark: float

    def as_coarse_part(self, fine: Array) -> Array:
        """Put it in the place of the coarse part of a `fine` scene, and return that."""
        correction = enlarged(self.light + self.dark - binned(fine, _BINS), _BINS, fine.shape)
        return _corrected(fine, correction, self.dark, out=fine)

    def picture(self, data: Array) -> Array:
        """Return it with the relative detail of the `data`, to be shown meanwhile."""
        light = _light(data, self.dark)
        gain = namespace(data).nan_to_num(self.light / binned(light, _BINS))
        return _scene(light, enlarged(gain, _BINS, light.shape), self.dark, out=light)


def coarse_scenes(problem: DeconvolutionProblem) -> Iterator[CoarseScene]:
    """Yield some iterates, of which the last is the solution."""
    xp, blur, dark = namespace(problem.data), problem.blur.coarser(ALIGNMENT), problem.dark
    light = binned(problem.data, _BINS) - dark
    is_clipped = None if problem.clipped is None else binned(problem.clipped, _BINS) > 0

    def predict(scene: Array) -> Array:
        predicted = blur(scene)[0]
        # A clipped reading says only that the light is no less.
        return predicted if is_clipped is None else xp.where(is_clipped, xp.minimum(predicted, light), predicted)

    start = _start(problem)[None] * mean_light(light)
    iterates = rough_iterates(light, start, predict, lambda image: blur(image[None], adjoint=True))
    for x, _ in islice(iterates, COARSE.iterations_per_picture - 1, COARSE.iterations, COARSE.iterations_per_picture):
        yield CoarseScene(x[0], dark)


def _start(problem: DeconvolutionProblem) -> Array:
    """Return how the light is first shared out along each column of the binned grid, by the detail in focus."""
    grid, psf_width = problem.grid, min(problem.model.psf.widths[1:])
    detail = FocusedDetail.of(grid.sample(problem.data), problem.model.camera.snr, psf_width)
    start = detail.by_column()
    for axis, (size, (margin, _), factor) in enumerate(zip(grid.shape, grid.margins, grid.factors, strict=True)):
        pixels = (np.arange(_BINS[axis] // 2, size, _BINS[axis]) - margin) // factor
        start = take(start, (pixels // (detail.wide if axis else 1)).clip(0, start.shape[axis] - 1), axis)
    return start


@pointwise
def _corrected(scene: Array, correction: Array, dark: float) -> Array:
    return (scene + correction).clip(dark, None)


@pointwise
def _light(data: Array, dark: float) -> Array:
    """Return the data above the dark, plus one noise level, which keeps their ratios finite."""
    return data.clip(dark, None) + (1 - dark)


@pointwise
def _scene(light: Array, gain: Array, dark: float) -> Array:
    """Return the `light` times a gain, above the dark level, and dark where it is unknown."""
    xp = namespace(light)
    return xp.where(xp.isnan(light), 0, light) * gain + dark
