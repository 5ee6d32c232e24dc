"""Deconvolution as the engine sees it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.axes import picture_axes, require_axes
from ...core.calibration import Calibration
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation
from ...numerics.admm import Fit, Floor
from ...numerics.fits import DiagonalFit, PixelFit
from ...numerics.holes import fill_holes
from ..priors import Regularizer
from .camera import Camera, characterize, unsaturated
from .grid import TAIL, Grid, upsampling
from .measured import reach
from .psf import make_psf, psf_ndim, psf_source
from .richardson_lucy import MOST_ITERATIONS, best_iteration, richardson_lucy
from .settings import MEASURED, DeconvolutionSettings
from .stand_in import StandIn, fit_stand_in, local_weights, pilot

# How much harder than the quadratic stand-in each prior should pull on a typical derivative.
_PULL = {"hdtv": 1.7, "tv": 1.5, "huber": 1.6, "student-t": 2.2}
# However clean the data, no real PSF is known well enough for less.
_LEAST_PULL = 0.012
# ADMM's penalties: on the blurred image, and on the floor as a share of the prior's.
_FIT_PENALTY, _FLOOR_PENALTY = 0.25, 0.1
# In a missing cone the floor is all that holds the solution, which swings about if its penalty is too low.
_LEAST_FLOOR_PENALTY = 2.5e-3


@dataclass(frozen=True, eq=False)
class Model:
    psf: np.ndarray
    camera: Camera
    stand_in: StandIn | None = None
    """For the regularised methods."""
    stop: int | None = None
    """For Richardson-Lucy, unless it is to run every iteration."""


DeconvolutionPlan = Plan[DeconvolutionSettings, Model]


class Deconvolution(Method[DeconvolutionSettings, Model]):
    name = "deconvolve"
    title = "Deconvolution"
    settings = DeconvolutionSettings
    array_inputs = (
        ArrayInput(
            "psf",
            "An image of the PSF, or of beads. A 2-D one works on a stack plane by plane.",
            Presentation("PSF image", basic=True, when=MEASURED),
            per_channel=True,
        ),
    )

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        return picture_axes(shape)

    def calibrate(self, calibration: Calibration) -> dict[str, Any]:
        optics, channels = calibration.optics, calibration.sizes.get("C", 1)

        def per_channel(values: tuple[float | None, ...]) -> Any:
            if len(set(values)) == 1:
                return values[0]
            return values if len(values) == channels and all(values) else None

        known = {
            "pixel_size": calibration.spacing.get("X"),
            "z_step": calibration.spacing.get("Z"),
            "na": optics.na,
            "immersion_index": optics.immersion_index if (optics.immersion_index or 0) > (optics.na or 0) else None,
            "wavelength": per_channel(optics.wavelengths),
            "excitation_wavelength": per_channel(optics.excitation_wavelengths),
            "microscope": None if optics.confocal is None else "confocal" if optics.confocal else "widefield",
        }
        return {name: value for name, value in known.items() if value is not None}

    def layout(
        self, sizes: Mapping[str, int], settings: DeconvolutionSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        require_axes("YX", "".join(sizes), "Deconvolution")
        settings.check_channels(sizes.get("C", sizes.get("S", 1)))
        is_stack = sizes.get("Z", 1) > 1
        axes = "ZYX"[-psf_ndim(settings, arrays.get("psf"), is_stack) :]
        if settings.upsample > 1 and settings.upsample_axis not in axes:
            raise ValueError("upsample_axis is Z, but the image is solved in planes: choose Y or X, or a 3-D psf.")
        shape = tuple(sizes[axis] * factor for axis, factor in zip(axes, upsampling(settings, axes), strict=True))
        notes = ("the PSF is 2-D, so the stack is solved plane by plane",) if is_stack and axes == "YX" else ()
        outputs = {"data": Output(axes, shape)}
        if settings.residual:
            outputs["residual"] = Output(axes, tuple(sizes[axis] for axis in axes))
        return Layout(axes, outputs, notes=notes)

    def memory(self, shape: tuple[int, ...], settings: DeconvolutionSettings, plan: DeconvolutionPlan | None) -> int:
        grid = Grid.around(shape, plan.state.psf if plan else np.ones((1,) * len(shape)), settings)
        copies = 9 if settings.method == "richardson-lucy" else 11 + 1.2 * settings.copies(len(shape))
        return int(4 * copies * math.prod(grid.shape))

    def is_local(self, settings: DeconvolutionSettings) -> bool:
        return settings.boundary == "open"

    def prepare(self, frame: Frame, settings: DeconvolutionSettings) -> DeconvolutionPlan:
        psf = make_psf(settings, frame.data.shape, frame.arrays.get("psf"), frame.channel)
        camera = characterize(frame.data, settings)
        settings = settings.filled(
            psf_from=psf_source(settings, "psf" in frame.arrays), offset=camera.offset, saturation=camera.saturation
        )
        warnings = []
        if settings.method == "richardson-lucy":
            stop = None if settings.tol == 0 else best_iteration(_light(frame.data, camera), psf.values, settings)
            model, notes = Model(psf.values, camera, stop=stop), [f"best after {stop} iterations"] if stop else []
            settings = settings.filled(max_iter=MOST_ITERATIONS, tol=1e-6)
        else:
            spacing = settings.spacing(frame.data.ndim)
            image = fill_holes(_normalized(frame.data, camera))
            stand_in = fit_stand_in(image, psf.values, settings.derivatives(spacing), spacing)
            settings = settings.filled(
                weight=_automatic_weight(settings.method, stand_in),
                corner=settings.automatic_corner(stand_in.typical),
                noise="gaussian" if camera.zero is None else "poisson",
                noise_level=camera.level,
                nonnegative=camera.nonnegative,
                adaptive=settings.method == "hdtv",
                max_iter=200,
                tol=1.5e-3 if camera.saturation is None else 2e-4,  # saturated patches fill in slowly
            )
            model, notes = Model(psf.values, camera, stand_in), [f"weight {settings.weight:.3g}"]
            if stand_in.excess:
                warnings.append("The image has finer detail than this PSF can pass: check the PSF and the pixel size.")
        halo = {axis: 2 * radius + 16 for axis, radius in zip(frame.axes, reach(psf.values, TAIL), strict=True)}
        extras = {} if settings.psf_from == "none" else {"psf": psf.values}
        notes = [psf.note, camera.describe(), *notes]
        return Plan(settings, model, tuple(notes), extras, halo if self.is_local(settings) else None, tuple(warnings))

    def iterate(self, frame: Frame, plan: DeconvolutionPlan) -> Iterator[Step]:
        grid = Grid.around(frame.data.shape, plan.state.psf, plan.settings)
        solver = _richardson_lucy if plan.settings.method == "richardson-lucy" else _regularized
        return solver(frame, grid, plan.settings, plan.state)


def _automatic_weight(method: str, stand_in: StandIn) -> float:
    pull = max(stand_in.weight * stand_in.typical, _LEAST_PULL)
    return pull / stand_in.typical if method == "tikhonov" else pull * _PULL[method]


def _normalized(image: np.ndarray, camera: Camera) -> np.ndarray:
    """In place."""
    image -= np.float32(camera.mean)
    image /= np.float32(camera.level)
    return image


def _brightness(camera: Camera) -> float:
    return max(camera.mean - camera.offset, camera.level)


def _light(image: np.ndarray, camera: Camera) -> np.ndarray:
    light = unsaturated(image, camera.saturation) - np.float32(camera.offset)
    return np.maximum(light, 0) / np.float32(_brightness(camera))


def _residual(image: np.ndarray, x: np.ndarray, grid: Grid, transfer: np.ndarray, scale: float) -> np.ndarray:
    return np.nan_to_num(image - grid.sample(grid.fourier.filter(x, transfer)[0])) * np.float32(scale)


def _richardson_lucy(frame: Frame, grid: Grid, settings: DeconvolutionSettings, model: Model) -> Iterator[Step]:
    camera, light, transfer = model.camera, _light(frame.data, model.camera), grid.transfer(model.psf)
    scale = _brightness(camera) if (light > 0).any() else 0
    for count, (x, change) in enumerate(richardson_lucy(grid.fourier, transfer, grid.measurements(light)), 1):

        def outputs() -> dict[str, np.ndarray]:
            built = {"data": grid.crop(x) * np.float32(scale) + np.float32(camera.offset)}
            return built | ({"residual": _residual(light, x[None], grid, transfer, scale)} if settings.residual else {})

        yield Step(change, outputs, final=count == model.stop)


def _regularized(frame: Frame, grid: Grid, settings: DeconvolutionSettings, model: Model) -> Iterator[Step]:
    camera, image = model.camera, unsaturated(frame.data, model.camera.saturation)
    # The clipped values are a smoother guess than a filled hole, so the start is made from them.
    regularizer, x = _regularizer_and_start(_normalized(frame.data, camera), grid, settings, model)
    if image is not frame.data:
        _normalized(image, camera)
    if frame.start is not None:
        x = grid.extend(_normalized(frame.start, camera))[None]
    transfer, counts = grid.transfer(model.psf), None if camera.zero is None else camera.mean - camera.zero
    fit: Fit
    if counts is None and grid.shape == image.shape and not np.isnan(image).any():
        fit = DiagonalFit(grid.fourier, transfer, grid.fourier.forward(image[None]))
    else:
        counts = counts and counts / camera.level
        fit = PixelFit(grid.fourier, transfer, grid.measurements(image), counts, _FIT_PENALTY, x)
    lowest = camera.offset if settings.nonnegative else -math.inf
    level = (lowest - camera.mean) / camera.level
    penalty = max(_FLOOR_PENALTY * regularizer.penalty, _LEAST_FLOOR_PENALTY)
    steps = regularizer.minimize(fit, x, Floor(level, penalty, x) if settings.nonnegative else None, grid.crop)
    del x
    for step in steps:

        def outputs() -> dict[str, np.ndarray]:
            scene = grid.crop(step.x[0]) * np.float32(camera.level) + np.float32(camera.mean)
            built = {"data": np.maximum(scene, np.float32(lowest), out=scene)}
            if settings.residual:
                built["residual"] = _residual(image, step.x, grid, transfer, camera.level)
            return built

        yield Step(step.change, outputs, step.objective, may_stop=step.settled)


def _regularizer_and_start(
    image: np.ndarray, grid: Grid, settings: DeconvolutionSettings, model: Model
) -> tuple[Regularizer, np.ndarray]:
    assert model.stand_in
    spacing = settings.spacing(image.ndim)
    operator = settings.derivatives(spacing)
    start = pilot(fill_holes(image), model.psf, operator, spacing, model.stand_in)
    local = local_weights(start, operator, model.stand_in) if settings.adaptive else np.ones_like(start)
    local = grid.cut_seams(grid.extend(grid.refine(local / np.float32(settings.upsample))))
    fine = settings.derivatives([side / factor for side, factor in zip(spacing, grid.factors, strict=True)])
    return Regularizer(settings, fine, model.stand_in.typical, local), grid.extend(grid.refine(start))[None]


METHODS = (Deconvolution(),)
