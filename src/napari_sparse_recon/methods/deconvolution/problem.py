"""One frame as the solvers see it, and the way back from a solver's iterate to the method's outputs.

The forward model is y = Hx + added + noise, on a `SceneGrid` and in noise units. H is the blur, and what is added is
the dark level from beyond the planes of a widefield stack.
"""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...core.messages import Remark
from ...measuring.residual import check_alternation, check_residual
from ...numerics.arrays import (
    Array,
    affine,
    along,
    at_least,
    filled,
    is_missing,
    namespace,
    padded,
    pointwise,
    to_numpy,
)
from ...numerics.binning import binned, enlarged
from ...numerics.blur import Blur
from ...numerics.layered_blur import LayeredBlur
from ...numerics.reductions import count_true
from ...numerics.resampling import shifted
from . import messages
from .camera import Camera, leave_out_blemishes
from .detail import DetailMaps, map_detail
from .displacement import Displacement
from .faint_detail import faint_points, faint_texture
from .glow import find_glow
from .grid import SceneGrid, extrapolate_margins, subdivided, upsampling
from .intensity import FluxCorrection, Haze, find_haze, flicker, plane_levels, widefield_flicker
from .psf import Psf
from .settings import DeconvolutionSettings
from .timelapse import SeriesCourse
from .widefield import BinnedSolution


@dataclass(frozen=True)
class FrameChecks:
    """These decide when a frame is warned of. All are empirical.

    Lower limits catch more faults, and warn of good data.
    """

    max_saturated_fraction: float = 0.05
    """More saturation is warned of. A few bright peaks, which are filled in well, take less."""
    max_widefield_misfit: float = 0.12
    """A widefield stack is warned of if a larger fraction of its light is left unexplained."""
    misfit_block_px: int = 8
    """That is measured on blocks of this side. Larger ones ignore more of the noise, and of the PSF's errors."""
    max_hidden_haze: float = 0.4
    """A plane is warned of if structure in focus lies over a larger fraction of its haze."""
    max_checked_strength: float = 4
    """Above this strength the prior itself spoils the fit, so it is not checked."""


@dataclass(frozen=True)
class WraparoundCorrection:
    """These size the rough solution that gives the light from beyond a widefield grid. Both are empirical."""

    bin_px: int = 16
    """Light that has crossed the margin is smooth over so many pixels. Smaller bins are slower, and gain little."""
    iterations: int = 20
    """Few are enough, because that light hardly depends on the scene's detail."""


FRAME_CHECKS = FrameChecks()
WRAPAROUND = WraparoundCorrection()


@dataclass(frozen=True, eq=False)
class DeconvolutionModel:
    """It holds what is decided once for a channel, and is the same for all of its frames and tiles."""

    psf: Psf
    camera: Camera
    prior_slope: float = 1.0
    variance: float = 1.0
    """This and the `prior_slope` are the typical values of the `DetailMaps`."""
    damping: float = 1.0
    """This is the best weight on the squares of the prior's derivatives."""
    derivative: float = 1.0
    """This is the size of a typical one of those derivatives."""
    misfit: float = 0.0
    """A modelled PSF leaves this fraction of the light unexplained."""
    bleaching: float = 0.0
    """The logarithm of the light falls by this much with each plane."""
    stop: float | None = None
    """Richardson-Lucy takes so many iterations, if they are the same all over the field."""
    series: Mapping[tuple[int, ...], SeriesCourse] | None = None
    """For a time series, this holds the course at each `stage_position`."""
    averaged: int = 1
    """So many frames are averaged where all agree. The `camera` is that of their mean."""


@dataclass(frozen=True, eq=False)
class FrameContext:
    """It holds what sets one frame or tile apart from the others of its channel."""

    corner: tuple[int, ...] = (0, 0, 0)
    """The frame begins here in the input."""
    displacement: Displacement | None = None
    light: float = 1.0
    """Bleaching has left it this share of the first frame's light."""
    excess_variance: Array | None = None
    """Its noise has so many times the variance of the model's camera, where not all neighbours could be used."""


class DeconvolutionProblem:
    """It holds the `data` y, the `blur` H and what is `added`. The data are NaN where nothing was measured."""

    def __init__(
        self,
        image: Array,
        settings: DeconvolutionSettings,
        model: DeconvolutionModel,
        context: FrameContext | None = None,
    ) -> None:
        """The `image` is overwritten, and the problem is solved on its device."""
        self.context = context = context or FrameContext((0,) * image.ndim)
        self.settings, self.model, camera = settings, model, model.camera
        self.blemishes = leave_out_blemishes(image, settings, model.psf)
        self.notes = self.blemishes.notes(context.corner)
        self.psf_shift = context.displacement.within_psf(model.psf) if context.displacement else (0.0,) * image.ndim
        """The PSF is moved by this, so the scene lies so far before the image."""
        self.grid = SceneGrid.around(tuple(image.shape), model.psf, settings)
        self.blur = self._blur_on(self.grid, image)
        self.dark = camera.scaled(camera.offset)
        """A scene without light has this value."""
        self.clipped: Array | None = None
        self.warnings: tuple[Remark, ...] = ()
        if (saturation := self.blemishes.saturation) is not None:
            clipped = image >= saturation
            if share := count_true(clipped) / math.prod(clipped.shape):
                self.notes = (messages.CEILING(level=saturation), *self.notes)
            if share > FRAME_CHECKS.max_saturated_fraction:
                self.warnings = (messages.SATURATED(share=share),)
            image[clipped], self.clipped = camera.light_at(saturation), self.grid.measurements(clipped, False)
        if image.ndim == 3 and (settings.correct_flicker or model.bleaching):
            self._correct_exposure(image)
        camera.normalize(image)
        self.data = self.grid.measurements(image)
        self.added: Array | None = None
        if self.grid.is_widefield or model.psf.by_depth:  # the blur then loses some of the dark level, which is not 0
            self.added = along((self.dark * (1 - self.blur.plane_gains())).astype(np.float32), 0, image)

    def _blur_on(self, grid: SceneGrid, image: Array) -> Blur:
        """Return H for an `image` on a grid."""

        def blur_of(values: np.ndarray) -> Blur:
            if any(self.psf_shift):
                values = shifted(values, self.psf_shift).clip(0)
                values /= values.sum()
            return grid.blur(values, image)

        if not (by_depth := self.model.psf.by_depth):
            return blur_of(self.model.psf.values)
        planes = (np.arange(grid.shape[0]) - grid.margins[0][0] + 0.5) / grid.factors[0] - 0.5
        psfs, shares = by_depth.layers(self.context.corner[0] + planes.clip(0, len(image) - 1), tuple(image.shape))
        return LayeredBlur.joining(map(blur_of, psfs), shares)

    def onto_scene(self, image: Array) -> Array:
        """Return a smooth map of the image, moved to where the scene lies."""
        return shifted(image, [-shift for shift in self.psf_shift], taps=4)

    def _correct_exposure(self, stack: Array) -> None:
        """Undo bleaching and flicker, in place."""
        stack -= np.float32(self.model.camera.black)
        fallen = -self.model.bleaching * np.arange(len(stack))
        stack *= along(np.exp(fallen.max() - fallen, dtype=np.float32), 0, stack)
        if self.settings.correct_flicker:
            jumps, camera = flicker(plane_levels(stack)), self.model.camera
            if self.grid.is_widefield:
                jumps = widefield_flicker(self.model.psf.values, stack, camera.offset - camera.black, jumps)
            stack *= along(np.exp(-jumps, dtype=np.float32), 0, stack)
            self.notes += (messages.FLICKER_CORRECTED(share=jumps.std()),)
        stack += np.float32(self.model.camera.black)

    def correct_wraparound(self) -> None:
        """Make a widefield stack what its scene would give on this grid, around whose sides the cone wraps."""
        if not self.grid.is_widefield:
            return
        image, grid, bins = self.grid.sample(self.data), self.image_grid, (1, WRAPAROUND.bin_px, WRAPAROUND.bin_px)
        light = binned(image, bins) - np.float32(self.dark)
        solution = BinnedSolution.solve(light, WRAPAROUND.bin_px, self.model.psf.values, WRAPAROUND.iterations)
        missed = enlarged(solution.wraparound_error(grid.shape, grid.margins), bins, image.shape)
        pointwise(operator.sub)(image, missed, out=image)

    @cached_property
    def image_grid(self) -> SceneGrid:
        """Return the grid without upsampling."""
        plain = self.settings.model_copy(update={"upsample": 1})
        return SceneGrid.around(tuple(self.grid.sample(self.data).shape), self.model.psf, plain)

    @property
    def spacing(self) -> list[float]:
        """Return the sides of the grid's voxels, in units of the image's shortest."""
        sides = self.settings.spacing(self.data.ndim)
        return [side / factor for side, factor in zip(sides, self.grid.factors, strict=True)]

    @property
    def is_bounded(self) -> bool:
        """Tell whether the scene's light may not be negative."""
        return bool(self.settings.nonnegative) or self.settings.method == "richardson-lucy"

    @cached_property
    def lower_bound(self) -> float | Array:
        """Return the least that the scene may be: its glow on the grid, the dark level, or minus infinity."""
        bound = self.image_lower_bound
        return bound if np.isscalar(bound) else self.grid.take_from(self.image_grid, bound)

    @cached_property
    def image_lower_bound(self) -> float | Array:
        """Return the same on the `image_grid`."""
        settings, psf = self.settings, self.model.psf
        if not self.is_bounded:
            return -math.inf
        if not settings.keep_glow or self.grid.is_widefield:
            return self.dark
        glow = find_glow(self.grid.sample(self.data), psf.widths, self.dark, self.model.camera.snr)
        return padded(
            self.onto_scene(glow).clip(self.dark, None) if any(self.psf_shift) else glow,
            self.image_grid.margins,
            "edge",
        )

    def detail(self) -> DetailMaps:
        """Return the maps of the image's detail, on the `image_grid`."""
        grid, image = self.image_grid, self.grid.sample(self.data)
        blur = self.blur if grid == self.grid else self._blur_on(grid, image)
        excess = self.context.excess_variance
        spacing, seen = self.settings.spacing(image.ndim), grid.measurements(~is_missing(image), False)
        detail = map_detail(
            extrapolate_margins(image, grid, self.model.psf),
            seen,
            self.model.camera.snr,
            grid,
            blur.transfer,
            spacing,
            -math.inf if grid.is_widefield else self.image_lower_bound,
            None if excess is None else padded(excess, grid.margins, "edge"),
        )
        detail.allow_for_misfit(self.model.misfit, self.model.psf.values, self.dark)
        if grid.is_widefield:
            affine(detail.pilot, 1, np.float32(self.dark * (1 - 1 / blur.mean_gain)), out=detail.pilot)
        return detail

    @cached_property
    def flux_correction(self) -> FluxCorrection:
        return FluxCorrection(
            self.data,
            self.clipped,
            self.lower_bound if self.is_bounded else self.dark,
            self.model.psf,
            self.model.camera.snr,
            is_widefield=self.grid.is_widefield,
        )


@dataclass(frozen=True, eq=False)
class SceneEstimate:
    """It is a scene x on the grid of a problem."""

    problem: DeconvolutionProblem
    x: Array

    def outputs(self, *, is_rough: bool = False) -> dict[str, np.ndarray]:
        """Return the method's outputs, in the image's units."""
        problem, camera, grid, built = self.problem, self.problem.model.camera, self.problem.grid, {}
        x = self._bounded(self.x) if is_rough else self._finished()
        if problem.settings.residual:
            built["residual"] = self._residual(self._predicted(x)) * np.float32(camera.level)
        if problem.settings.data_weights:
            built["data_weights"] = ~is_missing(grid.sample(problem.data))
        scene = grid.crop(x)
        if problem.settings.remove_haze:
            haze = self._haze(x).light
            scene -= enlarged(haze, grid.factors, scene.shape)
            built["haze"] = self._aligned(haze * np.float32(camera.level / problem.context.light), (1,) * x.ndim, 0)
        factors = upsampling(problem.settings, "ZYX"[-x.ndim :])
        scene = scene if factors == grid.factors else subdivided(scene, factors)
        lowest = camera.offset if problem.is_bounded else -math.inf
        brightness = problem.model.psf.brightness / problem.context.light
        scene = _as_recorded(self._aligned(scene, factors, problem.dark), camera, brightness, lowest)
        built["data"] = self._with_fills(scene, factors)
        return {name: to_numpy(image) for name, image in built.items()}

    def _aligned(self, scene: Array, factors: tuple[int, ...], beyond: float, taps: int = 4) -> Array:
        """Return a scene without its chromatic shift and its drift. It has the value `beyond` where none was seen."""
        context = self.problem.context
        if not context.displacement:
            return scene
        return context.displacement.undo(scene, context.corner, self.problem.psf_shift, factors, beyond, taps)

    def _with_fills(self, scene: Array, factors: tuple[int, ...]) -> Array:
        """Return an `_aligned` scene with the image's constant fills put back."""
        blemishes = self.problem.blemishes
        if not (self.problem.context.displacement and blemishes.fills):
            return blemishes.restore_fills(scene, factors)
        fills = self._aligned(blemishes.restore_fills(filled(scene.shape, np.nan, scene), factors), factors, np.nan, 1)
        return namespace(scene).where(is_missing(fills), scene, fills)

    def warnings(self, *, is_settled: bool) -> tuple[Remark, ...]:
        """Return why the result may be wrong. The cone is judged only if the solver `is_settled`."""
        found = self.problem.warnings + ((self._check_fit() if is_settled else ()) or self._check_residual())
        if (
            self.problem.settings.remove_haze
            and (share := self._haze(self._finished()).hidden) > FRAME_CHECKS.max_hidden_haze
        ):
            found += (messages.CROWDED_HAZE(share=share),)
        return found

    def _haze(self, x: Array) -> Haze:
        problem, settings = self.problem, self.problem.settings
        assert settings.haze_radius  # the plan has chosen one
        scene, image = binned(problem.grid.crop(x), problem.grid.factors), problem.grid.sample(problem.data)
        radius = settings.haze_radius / settings.pixel_length
        return find_haze(scene, image, radius, problem.dark, problem.model.camera.snr)

    def _check_residual(self) -> tuple[Remark, ...]:
        """Return a warning of any part of the image that the scene does not explain."""
        problem, settings = self.problem, self.problem.settings
        data = problem.grid.sample(problem.data)
        if alternating := tuple(check_alternation(data)):
            return alternating
        # A solve that was cut short on purpose, or smoothed hard, is not meant to reach the noise.
        if not (settings.tol or settings.stop_early) or settings.strength > FRAME_CHECKS.max_checked_strength:
            return ()
        residual = namespace(data).where(is_missing(data), data, self._residual(self._predicted(self._bounded(self.x))))
        return tuple(check_residual(residual, data, problem.context.corner))

    def _check_fit(self) -> tuple[Remark, ...]:
        """Return a warning if the scene does not explain the coarse part of a widefield stack.

        Through a wrong cone, no scene without negative light does.
        """
        problem = self.problem
        if (
            not problem.grid.is_widefield
            or not problem.settings.nonnegative
            or problem.settings.strength > FRAME_CHECKS.max_checked_strength
        ):
            return ()
        x = self._with_flux_restored(self._bounded(self.x))
        bins, predicted = (
            (1, FRAME_CHECKS.misfit_block_px, FRAME_CHECKS.misfit_block_px),
            problem.grid.sample(self._predicted(x)),
        )
        data = problem.grid.sample(problem.data)
        if problem.clipped is not None:
            predicted = namespace(x).where(problem.grid.sample(problem.clipped), predicted.clip(None, data), predicted)
        blocks = to_numpy(binned(data, bins))
        light, residual = blocks - problem.dark, blocks - to_numpy(binned(predicted, bins))
        misfit = np.sqrt(
            max(np.nansum(residual**2 - 2 / FRAME_CHECKS.misfit_block_px**2), 0) / (np.nansum(light**2) + 1e-9)
        )
        return (messages.POOR_FIT(share=misfit),) if misfit > FRAME_CHECKS.max_widefield_misfit else ()

    def _finished(self) -> Array:
        """Return the scene with its faint detail and its light given back, as far as the settings ask for that."""
        problem, x = self.problem, self._bounded(self.x)
        settings, snr = problem.settings, problem.model.camera.snr
        if settings.keep_texture and not problem.grid.is_widefield:
            x = self._stepped(
                x, partial(faint_texture, widths=problem.model.psf.widths, snr=snr, strength=settings.strength)
            )
            x = self._stepped(x, partial(faint_points, widths=problem.model.psf.widths, snr=snr))
        return self._with_flux_restored(x) if settings.keep_light else x

    def _stepped(self, x: Array, step_of: Callable[[Array, Array], Array]) -> Array:
        """Move a scene, in place, by the step that a function makes of its predicted image and its residual."""
        grid, predicted = self.problem.grid, self._predicted(x)
        residual = self._residual(predicted)
        if (excess := self.problem.context.excess_variance) is not None:
            residual /= excess**0.5
        step, inside = self.problem.onto_scene(step_of(grid.sample(predicted), residual)), grid.crop(x)
        del residual
        inside += enlarged(step, grid.factors, inside.shape) if max(grid.factors) > 1 else step
        return at_least(x, self.problem.lower_bound, out=x)

    def _bounded(self, x: Array) -> Array:
        """Return a copy of a scene that meets the lower bound, which the iterates do only in the limit."""
        return at_least(x, self.problem.lower_bound)

    def _predicted(self, x: Array) -> Array:
        """Return what a scene would have given without noise."""
        scene = at_least(x, self.problem.dark if self.problem.is_bounded else -math.inf)[None]
        return self.problem.blur.predict(scene, self.problem.added, spare=scene)

    def _residual(self, predicted: Array) -> Array:
        """Return the image minus what is `predicted` on the grid, and 0 wherever the data do not contradict that."""
        problem, grid = self.problem, self.problem.grid
        residual = _known_difference(grid.sample(problem.data), grid.sample(predicted))
        if problem.clipped is not None:
            residual[grid.sample(problem.clipped) & (residual < 0)] = 0
        return residual

    def _with_flux_restored(self, x: Array) -> Array:
        return self.problem.flux_correction.restore(x, self._predicted(x), is_bounded=self.problem.is_bounded)


@pointwise
def _known_difference(data: Array, predicted: Array) -> Array:
    return namespace(data).where(namespace(data).isnan(data), 0, data - predicted)


@pointwise
def _as_recorded(x: Array, camera: Camera, brightness: float, lowest: float) -> Array:
    """Return a scene in the image's units, with its light above the offset multiplied by the `brightness`."""
    return (x * (camera.level * brightness) + (camera.offset + (camera.mean - camera.offset) * brightness)).clip(
        lowest, None
    )
