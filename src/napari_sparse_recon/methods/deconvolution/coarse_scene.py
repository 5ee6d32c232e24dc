"""The coarse scene of a widefield stack, from which the regularised solver starts.

What the missing cone hides is coarse, and only the absence of negative light brings it back. That takes many
iterations, which on binned planes are cheap. They are Richardson-Lucy's, which keep empty space empty.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from ...numerics.arrays import Array, filled, namespace, pointwise
from ...numerics.binning import binned, enlarged
from ...numerics.blur import Blur
from .grid import ALIGNMENT
from .widefield import rough_iterates

_BINS = (1, ALIGNMENT, ALIGNMENT)


@dataclass(frozen=True)
class CoarseSolving:
    """These decide how far the coarse scene is solved. Both are empirical."""

    iterations: int = 60
    """More fill more of the missing cone and leave less haze, but break smooth bodies into grains."""
    iterations_per_picture: int = 15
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


def coarse_scenes(data: Array, clipped: Array | None, blur: Blur, dark: float) -> Iterator[CoarseScene]:
    """Yield some iterates for the `data` and the `blur` of a `DeconvolutionProblem`. The last is the solution."""
    xp, blur = namespace(data), blur.coarser(ALIGNMENT)
    light = binned(data, _BINS) - dark
    is_clipped = None if clipped is None else binned(clipped, _BINS) > 0

    def predict(scene: Array) -> Array:
        predicted = blur(scene)[0]
        # A clipped reading says only that the light is no less.
        return predicted if is_clipped is None else xp.where(is_clipped, xp.minimum(predicted, light), predicted)

    iterates = rough_iterates(
        light, filled((1, *light.shape), 1, light), predict, lambda image: blur(image[None], adjoint=True)
    )
    for x, _ in islice(iterates, COARSE.iterations_per_picture - 1, COARSE.iterations, COARSE.iterations_per_picture):
        yield CoarseScene(x[0], dark)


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
