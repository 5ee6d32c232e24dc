"""The choices that are made once for a channel, from one typical frame."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from ...core.messages import Remark, note
from ...core.method import Frame, Plan
from ...numerics.derivatives import directional
from . import messages
from .background import find_background
from .camera import LEAST_VARIANCE, Camera, characterize, leave_out_blemishes, noise_variance
from .cone import fit_cone
from .excerpt import busiest_part
from .exposure import bleaching_rate, flicker, plane_levels
from .grid import ALIGNMENT, Grid
from .haze import least_radius
from .problem import Model, Problem
from .psf import Psf, make_psf, psf_source
from .refinement import Refinement, Trial, refine
from .regularized import automatic_settings
from .richardson_lucy import MOST_ITERATIONS, best_iterations, richardson_lucy
from .sampling import UNRESOLVED, check_sampling
from .settings import DeconvolutionSettings
from .spectrum import Rings, has_finer_detail

DeconvolutionPlan = Plan[DeconvolutionSettings, Model]

_NARROWEST_PSF = 1.5
"""Pixels. Through a narrower PSF, a point of the specimen looks like a hot pixel."""
_USUAL_WIDTH = 2.5
"""Pixels, if there is no PSF."""
_LEAST_FLICKER = 0.005
"""The deviation of the planes' light, as a share, from which it is corrected."""
_FEW_VOXELS, _MANY_VOXELS = 2**18, 2**22
"""How much of a frame gives the typical weight: little if that only sets the solver's pace."""
_TRIAL_ITERATIONS = 40
_DEEP_HALO = 96
"""Pixels by which tiles of a widefield stack overlap."""
_WEAKEST = 0.01
"""Down to this strength, Richardson-Lucy's automatic limit leaves room for its own stop."""
_MAP_REACH, _HAZE_REACH = 24, 6
"""What tiles overlap by beyond twice the PSF's reach: in pixels, and in radii of the haze."""


def make_plan(frame: Frame, settings: DeconvolutionSettings) -> DeconvolutionPlan:
    image = frame.data
    psf = make_psf(settings, image.shape, frame.arrays.get("psf"), frame.channel)
    settings = settings.filled(psf_from=psf_source(settings, "psf" in frame.arrays))
    settings = settings.filled(skip_hot_pixels=settings.psf_from == "none" or psf.lateral_width >= _NARROWEST_PSF)
    settings = settings.filled(saturation=leave_out_blemishes(image, settings).saturation)
    is_resolved = settings.psf_from == "none" or psf.lateral_width >= UNRESOLVED
    plain_camera = characterize(image, settings, is_resolved=is_resolved)
    camera = _with_glow(plain_camera, image, settings, psf)
    refinement = _fitted_psf(frame, settings.filled(offset=camera.offset), psf, camera)
    if refinement.psf is not psf:  # how much of the background is haze depends on the cone
        psf, camera = refinement.psf, _with_glow(plain_camera, image, settings, refinement.psf)
    settings, warnings = settings.filled(offset=camera.offset), refinement.warnings
    is_deep = Grid.around(image.shape, psf, settings).is_deep
    if settings.remove_haze and settings.haze_radius is None:
        width = _USUAL_WIDTH if settings.psf_from == "none" else max(psf.lateral_width, _NARROWEST_PSF)
        settings = settings.filled(haze_radius=least_radius(camera.scaled(image), width) * (settings.pixel_size or 1))
    settings, bleaching = _exposure(image, settings, camera, is_deep=is_deep)
    choose = _for_richardson_lucy if settings.method == "richardson-lucy" else _for_a_prior
    settings, model, chosen = choose(image, settings, Model(psf, camera, bleaching=bleaching), is_deep=is_deep)
    sampling = check_sampling(settings, frame.channel, psf.lateral_width, is_stack=image.ndim == 3)
    notes = [psf.note, sampling.note] if sampling.note else [psf.note]
    notes += [camera.describe(), *chosen, *_notes(settings, model, is_deep=is_deep)]
    warnings += sampling.warnings or _check_psf(image, settings, model)
    extras = {} if settings.psf_from == "none" else {"psf": psf.values}
    return Plan(settings, model, tuple(notes), extras, _halo(frame.axes, psf, settings, is_deep=is_deep), warnings)


def _notes(settings: DeconvolutionSettings, model: Model, *, is_deep: bool) -> Iterator[str]:
    if model.bleaching:
        yield note("bleaching of {share:.2%} a plane corrected", share=-np.expm1(-abs(model.bleaching)))
    if settings.remove_haze:
        yield note(
            "haze from a radius of {radius:.3g} {unit}",
            radius=settings.haze_radius,
            unit="µm" if settings.pixel_size else "px",
        )
    if is_deep:
        yield note("light summed over {planes} planes of the PSF", planes=len(model.psf.values))


def _fitted_psf(frame: Frame, settings: DeconvolutionSettings, psf: Psf, camera: Camera) -> Refinement:
    image = frame.data
    if settings.refine_psf and settings.psf_from != "none":
        part = _unsaturated_part(image, settings, camera, _MANY_VOXELS)
        trial = Trial(part, camera, image.shape, frame.channel, partial(_unexplained, image, settings, camera))
        return refine(psf, trial, settings)
    is_modelled = (settings.psf_from, settings.microscope) == ("optics", "widefield")
    if settings.fit_cone and is_modelled and Grid.around(image.shape, psf, settings).is_deep:
        return Refinement(fit_cone(image, psf, camera, settings, frame.channel))
    return Refinement(psf)


def _with_glow(camera: Camera, image: np.ndarray, settings: DeconvolutionSettings, psf: Psf) -> Camera:
    """Under a widefield stack, an even glow becomes part of the offset."""
    if not Grid.around(image.shape, psf, settings).is_deep:
        return camera
    offset = find_background(image, camera, psf) if settings.offset is None else settings.offset
    # Without the floor, nothing would fill the missing cone.
    return replace(camera, offset=offset, nonnegative=settings.nonnegative is not False)


def _exposure(
    image: np.ndarray, settings: DeconvolutionSettings, camera: Camera, *, is_deep: bool
) -> tuple[DeconvolutionSettings, float]:
    """With the rate of bleaching."""
    if image.ndim == 3 and (settings.correct_bleaching or (is_deep and settings.correct_flicker is None)):
        light = image - np.float32(camera.black)
        noise = camera.level / max(camera.mean - camera.black, 1e-30) / np.sqrt(light[0].size)
        settings = settings.filled(
            correct_flicker=is_deep and bool(flicker(plane_levels(light)).std() > max(_LEAST_FLICKER, 4 * noise))
        )
        return settings, bleaching_rate(light, is_deep=is_deep) if settings.correct_bleaching else 0.0
    return settings.filled(correct_flicker=False), 0.0


def _for_richardson_lucy(
    image: np.ndarray, settings: DeconvolutionSettings, model: Model, *, is_deep: bool
) -> tuple[DeconvolutionSettings, Model, list[str]]:
    is_counted = settings.tol == 0 or (settings.max_iter is not None and settings.tol is None)
    settings = settings.filled(stop_early=not is_counted)
    limit = round(MOST_ITERATIONS / _WEAKEST**0.5) if settings.stop_early else MOST_ITERATIONS
    settings = settings.filled(keep_light=settings.stop_early, max_iter=limit, tol=0 if is_counted else 1e-6)
    if is_deep and settings.stop_early:  # every voxel's cone covers many others, so none can stop by itself
        detail = _excerpt(image, settings, model, _FEW_VOXELS).detail()
        model = replace(model, stop=detail.typical(np.maximum(best_iterations(detail), 1)))
    return settings, model, []


def _for_a_prior(
    image: np.ndarray, settings: DeconvolutionSettings, model: Model, *, is_deep: bool
) -> tuple[DeconvolutionSettings, Model, list[str]]:
    is_given, is_fast = settings.weight is not None, settings.is_split(image.ndim)
    settings = settings.filled(
        adaptive=settings.method == "hdtv" or not (is_given or settings.method == "tikhonov"),
        stop_early=is_deep and is_fast and settings.max_iter is None and settings.tol is None,
    )
    settings = settings.filled(keep_light=settings.adaptive or not is_given)
    problem = _excerpt(image, settings, model, _FEW_VOXELS if settings.adaptive and not is_given else _MANY_VOXELS)
    detail, spacing = problem.detail(), settings.spacing(image.ndim)
    pull, derivative, variance = map(detail.typical, (detail.pull, detail.derivative, detail.variance))
    own = np.array([pull, derivative])
    if (settings.method, settings.degree, settings.operator) != ("hdtv", 2, "directional"):
        own *= detail.scales(settings.derivatives(spacing), problem.grid)
        own /= detail.scales(directional(2, spacing), problem.grid)
    model = replace(model, pull=pull, variance=variance, damping=float(own[0] / own[1]), derivative=float(own[1]))
    settings = automatic_settings(settings, model, image.ndim)
    return settings, model, [note("weight {weight:.3g}", weight=settings.weight)]


def _excerpt(image: np.ndarray, settings: DeconvolutionSettings, model: Model, voxels: int) -> Problem:
    """Of an `image` whose blemishes have been left out."""
    skipped = dict.fromkeys(("skip_fills", "skip_hot_pixels", "remove_haze"), False)
    plain = settings.model_copy(update={"upsample": 1, **skipped})
    return Problem(busiest_part(image, voxels), plain, model)


def _unsaturated_part(image: np.ndarray, settings: DeconvolutionSettings, camera: Camera, voxels: int) -> np.ndarray:
    """In the solvers' units."""
    part = busiest_part(image, voxels)
    if settings.saturation is not None:
        part[part >= settings.saturation] = np.nan
    return camera.normalize(part)


def _unexplained(image: np.ndarray, settings: DeconvolutionSettings, camera: Camera, psf: Psf) -> float:
    plain = {"stop_early": False, "keep_light": False, "residual": True, "correct_flicker": False}
    problem = _excerpt(image, settings.model_copy(update=plain), Model(psf, camera), 2 * _FEW_VOXELS)
    step = next(islice(richardson_lucy(problem), _TRIAL_ITERATIONS, None))
    variance = noise_variance(problem.grid.sample(problem.data), camera.counts, LEAST_VARIANCE)
    return float(np.nansum(step.outputs()["residual"] ** 2 / variance, dtype=float))


def _check_psf(image: np.ndarray, settings: DeconvolutionSettings, model: Model) -> tuple[Remark, ...]:
    if settings.psf_from == "none":
        return ()
    part = _unsaturated_part(image, settings, model.camera, _FEW_VOXELS)
    rings = Rings.of(part, model.camera.counts, model.psf.lateral_width, through_z=False)
    return (messages.FINER_THAN_PSF(),) if rings and has_finer_detail(rings, model.psf.values) else ()


def _halo(axes: str, psf: Psf, settings: DeconvolutionSettings, *, is_deep: bool) -> dict[str, int] | None:
    if settings.boundary != "open":
        return None
    if is_deep:
        return dict.fromkeys("YX", _DEEP_HALO)
    beyond = _MAP_REACH
    if settings.remove_haze:
        beyond += round(_HAZE_REACH * (settings.haze_radius or 0) / (settings.pixel_size or 1))
    reaches = dict(zip(axes, psf.reach, strict=True))
    if settings.correct_flicker or settings.correct_bleaching:  # those need all planes
        reaches.pop("Z", None)
    return {axis: math.ceil((2 * radius + beyond) / ALIGNMENT) * ALIGNMENT for axis, radius in reaches.items()}
