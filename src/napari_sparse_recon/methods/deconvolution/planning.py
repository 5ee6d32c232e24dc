"""The choices that are made once for a channel, from one typical frame. `make_plan` lists them in order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from ...core.messages import Remark, note
from ...core.method import Frame, Plan
from ...measuring.excerpt import busiest_part
from ...numerics.derivatives import directional
from ...numerics.parallel import side_by_side
from . import messages
from .camera import Camera, characterize_camera, leave_out_blemishes, noise_variance
from .cone_fitting import ConeTrial
from .frames import alignment_notes, averaging, drift_warnings, farthest_move, observed
from .grid import ALIGNMENT, SceneGrid
from .intensity import bleaching_rate, flicker, haze_radius_of, plane_levels
from .problem import DeconvolutionModel, DeconvolutionProblem
from .psf import PSF_LIMITS, PSF_PREPARATION, Psf, check_sampling, make_psf, psf_source
from .psf_fitting import Fitted, PsfTrial, refine
from .regularized import automatic_settings
from .richardson_lucy import RICHARDSON_LUCY, best_iterations, richardson_lucy
from .settings import DeconvolutionSettings
from .spectra import ImageRingSpectrum, ends_within_passband, exceeds_passband
from .widefield import find_background


@dataclass(frozen=True)
class PlanningParameters:
    """These decide which corrections are made, on what crop, and how far tiles overlap. All are empirical."""

    min_fwhm_for_hot_pixels_px: float = 1.5
    """Through a narrower PSF a point of the specimen looks like a hot pixel, so none are removed. Lower risks real
    spots. The haze's radius also takes a PSF to be at least so wide."""
    assumed_fwhm_px: float = 2.5
    """Without a PSF, the haze's radius assumes this width. Lower takes more for haze."""
    assumed_misfit: float = 0.001
    """No PSF from the optics is exact, but only a cone's misfit can be measured. Any other counts as having this, which
    suits widths that are off by up to a tenth. Higher sharpens bright images less."""
    min_relative_flicker: float = 0.005
    """Flicker is corrected if the planes' light deviates by more. Lower also flattens changes that are the
    specimen's."""
    small_crop_voxels: int = 2**18
    """So much of a frame gives the typical weight if that only sets the solver's speed, and serves quick checks."""
    large_crop_voxels: int = 2**22
    """So much is used if the weight or the PSF depends on it. More is more representative, and slower."""
    psf_trial_iterations: int = 40
    """A candidate PSF is tried for so many iterations. Fewer are faster, and favour sharp PSFs."""
    min_strength: float = 0.01
    """Richardson-Lucy's limit on the iterations is high enough for its own stop at strengths down to this. Lower
    allows longer runs."""
    extra_overlap_px: int = 24
    """Tiles overlap by twice the PSF's reach, plus this for the maps of detail. More hides seams, and repeats work."""
    extra_overlap_haze_radii: int = 6
    """With haze, they overlap by so much more."""
    widefield_overlap_px: int = 96
    """Tiles of a widefield stack overlap by this much instead, since no overlap could hold its cone."""


PLANNING = PlanningParameters()


DeconvolutionPlan = Plan[DeconvolutionSettings, DeconvolutionModel]


def make_plan(frame: Frame, settings: DeconvolutionSettings) -> DeconvolutionPlan:
    """Choose the PSF, the camera's model, the corrections, the weight or the stop, and the overlap of tiles."""
    image = own = frame.data[frame.centre].copy() if settings.neighbors else frame.data
    psf = _psf_for(frame, settings)
    settings = settings.filled(psf_from=psf_source(settings, "psf" in frame.arrays))
    settings = settings.filled(
        skip_hot_pixels=settings.psf_from == "none" or psf.lateral_width >= PLANNING.min_fwhm_for_hot_pixels_px
    )
    settings = settings.filled(saturation=leave_out_blemishes(image, settings, psf).saturation)
    is_resolved = psf.lateral_width >= PSF_LIMITS.min_resolved_fwhm_px
    if settings.psf_from == "none":  # whoever upsamples says that the voxels are too large
        is_resolved = settings.upsample == 1
    camera = characterize_camera(image, settings, is_resolved=is_resolved)
    fit = _fit_psf(frame, image, settings, psf, camera)
    psf, warnings, is_widefield = fit.psf, fit.warnings, SceneGrid.around(image.shape, fit.psf, settings).is_widefield
    camera = _with_background(camera, image, settings, psf)
    settings = fit.settings.filled(offset=camera.offset, vary_psf=psf.by_depth is not None)
    series = frame.surveyed and {place: each.course(camera.black) for place, each in frame.surveyed.items()}
    model = DeconvolutionModel(psf, camera, misfit=fit.misfit, series=series)
    if settings.neighbors:
        settings, model = settings.filled(noise_level=camera.level), averaging(model, settings)
        image = observed(frame, settings, model)[0]
        leave_out_blemishes(image, settings, psf)
    if settings.remove_haze and settings.haze_radius is None:
        width = (
            PLANNING.assumed_fwhm_px
            if settings.psf_from == "none"
            else max(psf.lateral_width, PLANNING.min_fwhm_for_hot_pixels_px)
        )
        settings = settings.filled(haze_radius=haze_radius_of(camera.scaled(image), width) * settings.pixel_length)
    settings, bleaching = _plan_exposure(image, settings, camera, is_widefield=is_widefield)
    choose = _plan_richardson_lucy if settings.method == "richardson-lucy" else _plan_regularized
    settings, model, chosen = choose(image, settings, replace(model, bleaching=bleaching), is_widefield=is_widefield)
    settings = settings.filled(keep_glow=bool(settings.keep_light) and not is_widefield)
    sampling = check_sampling(settings, frame.channel, psf.lateral_width, is_stack=image.ndim == 3)
    notes = [psf.note, sampling.note] if sampling.note else [psf.note]
    notes += [camera.describe(), *chosen, *_notes(settings, model), *alignment_notes(frame, settings, model)]
    warnings += sampling.warnings or _check_psf(own, settings, psf, camera, is_widefield=is_widefield)
    extras = {} if settings.psf_from == "none" else {"psf": psf.values}
    if settings.correct_drift:
        extras["drift"] = np.squeeze([course.drift[:, -image.ndim :] for course in series.values()]).astype(np.float32)
    halo = _tile_overlap(frame.axes[-image.ndim :], psf, settings, is_widefield=is_widefield)
    if halo:
        moves = farthest_move(frame, settings, model)
        halo = {axis: size + ALIGNMENT * math.ceil(moves[axis] / ALIGNMENT) for axis, size in halo.items()}
    return Plan(settings, model, tuple(notes), extras, halo, warnings + drift_warnings(frame, settings))


def _psf_for(frame: Frame, settings: DeconvolutionSettings) -> Psf:
    shape = frame.data.shape[bool(settings.neighbors) :]
    return make_psf(settings, shape, frame.arrays.get("psf"), frame.channel, (frame.whole_shape or shape)[0])


def _notes(settings: DeconvolutionSettings, model: DeconvolutionModel) -> Iterator[str]:
    """Yield the plan's notes on bleaching, haze and the widefield PSF."""
    if model.bleaching:
        yield note("bleaching of {share:.2%} a plane corrected", share=-np.expm1(-abs(model.bleaching)))
    if settings.remove_haze:
        yield note(
            "haze from a radius of {radius:.3g} {unit}",
            radius=settings.haze_radius,
            unit="µm" if settings.pixel_size else "px",
        )
    if model.psf.brightness != 1:
        yield note("light gathered from {widths:g} depths of focus", widths=PSF_PREPARATION.gathered_axial_widths)


@dataclass(frozen=True)
class _PsfFit:
    """It holds the PSF that is to be used, and the settings that record how it was fitted."""

    psf: Psf
    settings: DeconvolutionSettings
    misfit: float
    """If it is modelled, it leaves this fraction of the light unexplained."""
    warnings: tuple[Remark, ...]


def _fit_psf(frame: Frame, image: np.ndarray, settings: DeconvolutionSettings, psf: Psf, camera: Camera) -> _PsfFit:
    """Refine the PSF or fit its cone, if the settings ask for either, and measure how well a cone fits."""
    is_open = settings.psf_from != "none" and not settings.is_psf_fitted
    # A measured PSF holds the microscope's own faults, so only a modelled one is mistrusted.
    is_modelled_cone = settings.psf_from == "optics" and SceneGrid.around(image.shape, psf, settings).is_widefield
    cone = ConeTrial(image, camera, settings, frame.channel) if is_modelled_cone else None
    fitted, warnings = Fitted(), tuple[Remark, ...]()
    if is_open and settings.refine_psf:
        camera = _with_background(camera, image, settings, psf)
        part = _unsaturated_part(image, settings, camera, PLANNING.large_crop_voxels)
        trial = PsfTrial(part, camera, image.shape, frame.channel, partial(_unexplained, image, settings, camera))
        fitted = refine(psf, trial, settings) or {}
        warnings = () if fitted else (messages.PSF_NOT_REFINED(),)
    elif is_open and cone and settings.fit_cone and settings.microscope == "widefield":
        fitted, warnings = cone.fit()
    settings = settings.filled(**fitted)
    psf, misfit = side_by_side(
        partial(_psf_for, frame, settings) if fitted else lambda: psf,
        partial(cone.misfit, fitted) if cone else lambda: PLANNING.assumed_misfit * (settings.psf_from == "optics"),
    )
    return _PsfFit(psf, settings, misfit, warnings)


def _with_background(camera: Camera, image: np.ndarray, settings: DeconvolutionSettings, psf: Psf) -> Camera:
    """Return the camera with the even glow under a widefield stack as part of its offset."""
    if not SceneGrid.around(image.shape, psf, settings).is_widefield:
        return camera
    offset = find_background(image, camera, psf) if settings.offset is None else settings.offset
    # Without the lower bound, nothing would fill the missing cone.
    return replace(camera, offset=offset, nonnegative=settings.nonnegative is not False)


def _plan_exposure(
    image: np.ndarray, settings: DeconvolutionSettings, camera: Camera, *, is_widefield: bool
) -> tuple[DeconvolutionSettings, float]:
    """Return the settings with `correct_flicker` decided, and the rate of bleaching."""
    if image.ndim == 3 and (settings.bleaches_along("Z") or (is_widefield and settings.correct_flicker is None)):
        light = image - np.float32(camera.black)
        noise = camera.level / max(camera.mean - camera.black, 1e-30) / np.sqrt(light[0].size)
        settings = settings.filled(
            correct_flicker=is_widefield
            and bool(flicker(plane_levels(light)).std() > max(PLANNING.min_relative_flicker, 4 * noise))
        )
        return settings, bleaching_rate(light, is_widefield=is_widefield) if settings.bleaches_along("Z") else 0.0
    return settings.filled(correct_flicker=False), 0.0


def _plan_richardson_lucy(
    image: np.ndarray, settings: DeconvolutionSettings, model: DeconvolutionModel, *, is_widefield: bool
) -> tuple[DeconvolutionSettings, DeconvolutionModel, list[str]]:
    """Return the settings and the model with Richardson-Lucy's stop decided, and no notes."""
    is_counted = settings.tol == 0 or (settings.max_iter is not None and settings.tol is None)
    settings = settings.filled(stop_early=not is_counted)
    limit = (
        round(RICHARDSON_LUCY.max_iterations / PLANNING.min_strength**0.5)
        if settings.stop_early
        else RICHARDSON_LUCY.max_iterations
    )
    settings = settings.filled(keep_light=settings.stop_early, max_iter=limit, tol=0 if is_counted else 1e-6)
    if is_widefield and settings.stop_early:  # every voxel's cone covers many others, so none can stop by itself
        detail = _excerpt_problem(image, settings, model, PLANNING.small_crop_voxels).detail()
        model = replace(model, stop=detail.typical(np.maximum(best_iterations(detail), 1)))
    return settings, model, []


def _plan_regularized(
    image: np.ndarray, settings: DeconvolutionSettings, model: DeconvolutionModel, *, is_widefield: bool
) -> tuple[DeconvolutionSettings, DeconvolutionModel, list[str]]:
    """Return the settings and the model with the weight chosen from the image's detail, and a note of it."""
    is_given, is_fast = settings.weight is not None, settings.is_split(image.ndim)
    settings = settings.filled(
        adaptive=settings.method == "hdtv" or not (is_given or settings.method == "tikhonov"),
        stop_early=is_widefield and is_fast and settings.max_iter is None and settings.tol is None,
    )
    settings = settings.filled(
        keep_light=settings.adaptive or not is_given,
        keep_texture=settings.method == "hdtv" and settings.adaptive and not is_widefield,
    )
    problem = _excerpt_problem(
        image,
        settings,
        model,
        PLANNING.small_crop_voxels if settings.adaptive and not is_given else PLANNING.large_crop_voxels,
    )
    detail, spacing = problem.detail(), settings.spacing(image.ndim)
    prior_slope, derivative, variance = map(detail.typical, (detail.prior_slope, detail.derivative, detail.variance))
    own = np.array([prior_slope, derivative])
    if (settings.method, settings.degree, settings.operator) != ("hdtv", 2, "directional"):
        own *= detail.scales(settings.derivatives(spacing), problem.grid)
        own /= detail.scales(directional(2, spacing), problem.grid)
    model = replace(
        model, prior_slope=prior_slope, variance=variance, damping=float(own[0] / own[1]), derivative=float(own[1])
    )
    settings = automatic_settings(settings, model, image.ndim, is_widefield=is_widefield)
    return settings, model, [note("weight {weight:.3g}", weight=settings.weight)]


def _excerpt_problem(
    image: np.ndarray, settings: DeconvolutionSettings, model: DeconvolutionModel, voxels: int
) -> DeconvolutionProblem:
    """Return the problem of a representative crop of an `image` whose blemishes have been left out."""
    skipped = dict.fromkeys(("skip_fills", "skip_hot_pixels", "skip_outliers", "remove_haze"), False)
    plain = settings.model_copy(update={"upsample": 1, **skipped})
    # A crop does not know its depth, and the PSF of the middle is typical.
    return DeconvolutionProblem(
        busiest_part(image, voxels), plain, replace(model, psf=replace(model.psf, by_depth=None))
    )


def _unsaturated_part(image: np.ndarray, settings: DeconvolutionSettings, camera: Camera, voxels: int) -> np.ndarray:
    """Return a representative crop in noise units, with NaN where it is saturated."""
    part = busiest_part(image, voxels)
    if settings.saturation is not None:
        part[part >= settings.saturation] = np.nan
    return camera.normalize(part)


def _unexplained(image: np.ndarray, settings: DeconvolutionSettings, camera: Camera, psf: Psf) -> float:
    """Return the χ² that a short Richardson-Lucy with this PSF leaves in a crop of the image."""
    plain = {"stop_early": False, "keep_light": False, "residual": True, "correct_flicker": False}
    problem = _excerpt_problem(
        image, settings.model_copy(update=plain), DeconvolutionModel(psf, camera), 2 * PLANNING.small_crop_voxels
    )
    step = next(islice(richardson_lucy(problem), PLANNING.psf_trial_iterations, None))
    variance = noise_variance(problem.grid.sample(problem.data), camera.snr)
    return float(np.nansum(step.outputs()["residual"] ** 2 / variance, dtype=float))


def _check_psf(
    image: np.ndarray, settings: DeconvolutionSettings, psf: Psf, camera: Camera, *, is_widefield: bool
) -> tuple[Remark, ...]:
    """Return a warning if the image has finer detail than the PSF can pass, or is blurred although the PSF is not."""
    if settings.psf_from == "none":
        return ()
    part = _unsaturated_part(image, settings, camera, PLANNING.small_crop_voxels)
    rings = ImageRingSpectrum.measure(part, camera.snr, psf.lateral_width, through_z=False)
    if not rings:
        return ()
    if exceeds_passband(rings, psf.values):
        return (messages.FINER_THAN_PSF(),)
    # Most planes of a widefield stack are out of focus, and so are blurred whatever the pixels.
    is_sharp = psf.lateral_width < PSF_LIMITS.min_resolved_fwhm_px and not is_widefield
    return (messages.PSF_TOO_NARROW(),) if is_sharp and ends_within_passband(rings, psf.values) else ()


def _tile_overlap(axes: str, psf: Psf, settings: DeconvolutionSettings, *, is_widefield: bool) -> dict[str, int] | None:
    """Return the pixels by which tiles overlap along each axis that may be cut, or None if none may."""
    if settings.boundary != "open":
        return None
    if is_widefield:
        return dict.fromkeys("YX", PLANNING.widefield_overlap_px)
    beyond = PLANNING.extra_overlap_px
    if settings.remove_haze:
        beyond += round(PLANNING.extra_overlap_haze_radii * (settings.haze_radius or 0) / settings.pixel_length)
    reaches = dict(zip(axes, psf.reach, strict=True))
    if settings.correct_flicker or settings.correct_bleaching:  # those need all planes
        reaches.pop("Z", None)
    return {axis: math.ceil((2 * radius + beyond) / ALIGNMENT) * ALIGNMENT for axis, radius in reaches.items()}
