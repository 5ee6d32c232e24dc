"""One frame as the solvers see it: on a grid, in units of its noise, and without its blemishes."""

import math
import operator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.messages import Remark
from ...numerics.arrays import Array, affine, along, at_least, is_missing, namespace, padded, pointwise, to_numpy
from ...numerics.binning import binned, enlarged
from ...numerics.reductions import count_true
from . import messages
from .camera import Camera, leave_out_blemishes
from .detail import Detail, map_detail
from .exposure import flicker, flicker_through, plane_levels
from .grid import Grid
from .haze import find_haze
from .light import LightKeeper
from .margins import bridged
from .overview import Overview
from .psf import Psf
from .settings import DeconvolutionSettings

_MOST_SATURATED = 0.05
"""The share of a frame that is worth a warning. A few bright peaks, which are filled in well, take less."""
_BLOCK, _WORST_MISFIT, _STRONGEST_CHECKED = 8, 0.12, 4
"""The fit is checked on blocks of this side, warned of above this share of the light, and not checked above this
strength."""
_FAR_BIN, _FAR_ITERATIONS = 16, 20
"""Light that has crossed the margin is smooth over so many pixels, and hardly depends on the scene's detail."""


@dataclass(frozen=True, eq=False)
class Model:
    """What is decided once for a channel."""

    psf: Psf
    camera: Camera
    pull: float = 1.0
    variance: float = 1.0
    """Both are typical values of the maps in `Detail`."""
    damping: float = 1.0
    """The best weight on the squares of the prior's derivatives."""
    derivative: float = 1.0
    """The size of a typical one."""
    bleaching: float = 0.0
    """The fall in the logarithm of the light with each plane."""
    stop: float | None = None
    """Richardson-Lucy's iterations, if they are the same all over the field."""


class Problem:
    """Its `data` are a blurred scene plus what is `added`, and noise. They are NaN where nothing was measured."""

    def __init__(self, image: Array, settings: DeconvolutionSettings, model: Model) -> None:
        """The `image` is overwritten, and the problem is solved on its device."""
        self.settings, self.model, camera = settings, model, model.camera
        self.blemishes = leave_out_blemishes(image, settings)
        self.notes = self.blemishes.notes()
        self.grid = Grid.around(tuple(image.shape), model.psf, settings)
        self.blur = self.grid.blur(model.psf.values, image)
        self.dark = camera.scaled(camera.offset)
        """The value of a scene without light."""
        self.clipped: Array | None = None
        self.warnings: tuple[Remark, ...] = ()
        if (saturation := self.blemishes.saturation) is not None:
            clipped = image >= saturation
            if share := count_true(clipped) / math.prod(clipped.shape):
                self.notes = (messages.CEILING(level=saturation), *self.notes)
            if share > _MOST_SATURATED:
                self.warnings = (messages.SATURATED(share=share),)
            image[clipped], self.clipped = camera.light_at(saturation), self.grid.measurements(clipped, False)
        if image.ndim == 3 and (settings.correct_flicker or model.bleaching):
            self._even_out(image)
        camera.normalize(image)
        self.data = self.grid.measurements(image)
        self.added: Array | None = None
        if self.grid.is_deep:  # beyond its planes the scene is dark, and dark is not 0
            self.added = along((self.dark * (1 - self.blur.plane_gains())).astype(np.float32), 0, image)
        self.haze: Array | None = None
        """On the `image_grid`."""
        if settings.remove_haze:
            radius = (settings.haze_radius or 1) / (settings.pixel_size or 1)
            self.haze = padded(find_haze(image, radius, self.dark, camera.counts), self.image_grid.margins, "edge")
            self.added = self.grid.take_from(self.image_grid, self.haze)

    def _even_out(self, stack: Array) -> None:
        stack -= np.float32(self.model.camera.black)
        fallen = -self.model.bleaching * np.arange(len(stack))
        stack *= along(np.exp(fallen.max() - fallen, dtype=np.float32), 0, stack)
        if self.settings.correct_flicker:
            jumps, camera = flicker(plane_levels(stack)), self.model.camera
            if self.grid.is_deep:
                jumps = flicker_through(self.model.psf.values, stack, camera.offset - camera.black, jumps)
            stack *= along(np.exp(-jumps, dtype=np.float32), 0, stack)
            self.notes += (messages.FLICKER_CORRECTED(share=jumps.std()),)
        stack += np.float32(self.model.camera.black)

    def unwrap(self) -> None:
        """Make a widefield stack what its scene would give on this grid, around whose sides the cone wraps."""
        if not self.grid.is_deep:
            return
        image, grid, bins = self.grid.sample(self.data), self.image_grid, (1, _FAR_BIN, _FAR_BIN)
        light = binned(image, bins) - np.float32(self.dark)
        overview = Overview.of(light, _FAR_BIN, self.model.psf.values, iterations=_FAR_ITERATIONS)
        missed = enlarged(overview.missed_by(grid.shape, grid.margins), bins, image.shape)
        pointwise(operator.sub)(image, missed, out=image)

    @cached_property
    def image_grid(self) -> Grid:
        """Without upsampling."""
        plain = self.settings.model_copy(update={"upsample": 1})
        return Grid.around(tuple(self.grid.sample(self.data).shape), self.model.psf, plain)

    @property
    def spacing(self) -> list[float]:
        """The sides of the grid's voxels, in units of the image's shortest."""
        sides = self.settings.spacing(self.data.ndim)
        return [side / factor for side, factor in zip(sides, self.grid.factors, strict=True)]

    def detail(self) -> Detail:
        """On the `image_grid`."""
        grid, image = self.image_grid, self.grid.sample(self.data)
        blur = self.blur if grid == self.grid else grid.blur(self.model.psf.values, image)
        spacing, seen = self.settings.spacing(image.ndim), grid.measurements(~is_missing(image), False)
        detail = map_detail(
            bridged(image, grid, self.model.psf), seen, self.model.camera.counts, grid, blur.transfer, spacing
        )
        if grid.is_deep:
            affine(detail.pilot, 1, np.float32(self.dark * (1 - 1 / blur.mean_gain)), out=detail.pilot)
        if self.haze is not None:
            detail.pilot[...] -= self.haze
        return detail

    @cached_property
    def light_keeper(self) -> LightKeeper:
        return LightKeeper(
            self.data, self.clipped, self.dark, self.model.psf, self.model.camera.counts, is_deep=self.grid.is_deep
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """A scene x on the grid of a problem, which counts as being at or above its `lowest` value."""

    problem: Problem
    x: Array
    lowest: float

    def outputs(self, *, is_rough: bool = False) -> dict[str, np.ndarray]:
        """Return the method's outputs, in the image's units."""
        problem, camera, grid, built = self.problem, self.problem.model.camera, self.problem.grid, {}
        x = self._with_light_kept() if problem.settings.keep_light and not is_rough else self.x
        if problem.settings.residual:
            residual = grid.sample(problem.data) - grid.sample(self._predicted(x))
            if problem.clipped is not None:
                residual[grid.sample(problem.clipped) & (residual < 0)] = 0
            built["residual"] = namespace(x).nan_to_num(residual) * np.float32(camera.level)
        if problem.haze is not None:
            built["haze"] = problem.image_grid.crop(problem.haze) * np.float32(camera.level)
        scene = _as_recorded(grid.crop(x), camera, camera.offset if self.lowest == problem.dark else -math.inf)
        built["data"] = problem.blemishes.restore_fills(scene, grid.factors)
        return {name: to_numpy(image) for name, image in built.items()}

    def check_fit(self) -> tuple[Remark, ...]:
        """Through a wrong cone, no scene without negative light gives the coarse part of a widefield stack."""
        problem = self.problem
        if (
            not problem.grid.is_deep
            or not problem.settings.nonnegative
            or problem.settings.strength > _STRONGEST_CHECKED
        ):
            return ()
        x = self._with_light_kept()
        bins, predicted = (1, _BLOCK, _BLOCK), problem.grid.sample(self._predicted(x))
        data = problem.grid.sample(problem.data)
        if problem.clipped is not None:
            predicted = namespace(x).where(problem.grid.sample(problem.clipped), predicted.clip(None, data), predicted)
        blocks = to_numpy(binned(data, bins))
        light, residual = blocks - problem.dark, blocks - to_numpy(binned(predicted, bins))
        misfit = np.sqrt(max(np.nansum(residual**2 - 2 / _BLOCK**2), 0) / (np.nansum(light**2) + 1e-9))
        return (messages.POOR_FIT(share=misfit),) if misfit > _WORST_MISFIT else ()

    def _predicted(self, x: Array) -> Array:
        """Return what a scene would have given without noise."""
        scene = at_least(x, self.lowest)[None]
        return self.problem.blur.predict(scene, self.problem.added, spare=scene)

    def _with_light_kept(self) -> Array:
        return self.problem.light_keeper.restore(self.x, self._regional_light, self.lowest)

    @cached_property
    def _regional_light(self) -> Array:
        return self.problem.light_keeper.sums(self._predicted(self.x))


@pointwise
def _as_recorded(x: Array, camera: Camera, lowest: float) -> Array:
    return (x * camera.level + camera.mean).clip(lowest, None)
