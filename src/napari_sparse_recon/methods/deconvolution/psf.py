"""The PSF on the image's voxels, from whichever source the settings name, and whether those voxels sample it well.

`optics` computes a PSF from theory, `measured_psf` cleans a measured one, and `psf_fitting` refines either.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ...core.messages import Remark, joined, note
from ...numerics.holes import fill_holes
from . import messages
from .beads import distil_beads
from .depth import DEPTH_SAMPLING, DepthDependence
from .measured_psf import (
    crop_to_light,
    find_centre,
    reach,
    remove_background,
    resample,
    widths,
    wrapped_axes,
)
from .optics import WATER, FluorescenceMicroscope, Objective, optical_psf, usual_immersion
from .settings import FITTED, DeconvolutionSettings

FWHM_OVER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class PsfPreparation:
    """These fill in what the settings leave open about a PSF. All are empirical."""

    excitation_over_emission: float = 0.92
    """This is the Stokes shift of a usual dye. Lower makes a confocal PSF narrower."""
    two_photon_excitation_over_emission: float = 1.75
    """A two-photon PSF is wider in proportion to this."""
    depletion_over_emission: float = 1.15
    """STED's doughnut lies so far into the red tail of the emission. Lower makes the PSF narrower."""
    max_sectioning_pinhole_au: float = 2.0
    """Behind a pinhole up to this size, a long tail along z comes from aberration, and is no cone."""
    light_fraction_beyond_reach: float = 0.005
    """`Psf.reach` sets the margins and the overlap of tiles. Less makes them wider: fewer seams, and more work."""
    gathered_axial_widths: float = 10.0
    """A cone holds as much light in every plane, without end. A voxel of the result gets what it spreads over so many
    depths of focus, which is about a cell's thickness, so that the result is about as bright as the stack."""
    mountant_index: float = 1.47
    """Fitted aberration is modelled by depth in water or, under a water immersion, in a medium of this index. Nearer
    to water's, the same aberration needs a greater depth."""
    water_index_tolerance: float = 0.05
    """An immersion this close to water's index counts as water, in which depth would give too little aberration."""
    snap_to_pixel_px: float = 0.2
    """A measured centre this close to a whole pixel is moved there. More spares an interpolation, and shifts the
    result."""
    min_interpolated_fwhm_px: float = 2.5
    """A narrower peak is always centred on a whole pixel, because interpolation would widen it."""


@dataclass(frozen=True)
class PsfLimits:
    """Beyond these a PSF is refused, warned of, or solved as a cone. All are empirical.

    Tighter limits catch more slips of units, and trouble more users whose values are right.
    """

    max_pixel_in_wavelengths_over_na: int = 30
    """A larger pixel was given in another unit."""
    max_z_step_in_wavelengths_over_na_squared: int = 100
    """So was a longer z step."""
    max_negative_over_positive: float = 0.9
    """A kernel whose negative values weigh more is a filter, and no PSF."""
    min_resolved_fwhm_px: float = 1.2
    """The pixels do not resolve a narrower PSF, so the image is not sharpened sideways."""
    min_fwhm_on_camera_px: float = 0.2
    """No camera samples the blur more coarsely. An objective magnifies at least 20 times its NA, which makes the blur
    5 µm wide on the sensor, and a pixel is at most 25 µm, even if it is binned."""
    min_scanned_fwhm_px: float = 0.05
    """Nor does a scanner, which crosses that image of 25 mm in at least 256 steps."""
    min_recorded_fwhm_px: float = 1.02
    """A PSF that was measured on the pixels, or is given in pixels, holds a pixel's own width and some blur."""
    max_fwhm_px: float = 25.0
    """A wider PSF probably comes from a value in another unit."""
    cone_reach_over_height: float = 3
    """A PSF that reaches less far along z is no cone. Lower treats more PSFs as widefield, and so do the next two."""
    cone_reach_over_stack: float = 0.8
    """A cone also reaches through this fraction of a thin stack."""
    cone_reach_planes: int = 8
    """In a thicker stack, it reaches over so many planes."""
    sensor_pixel_range_um: tuple[float, float] = (2.0, 25.0)
    """A pixel size that is too large for the optics, and in this range, is taken for that of the sensor."""


PSF_PREPARATION = PsfPreparation()
PSF_LIMITS = PsfLimits()


@dataclass(frozen=True, eq=False)
class Psf:
    """It holds a point spread function on the image's voxels."""

    values: np.ndarray
    """They have odd sides, their origin in the middle, and a sum of 1."""
    note: str
    """It tells the user where the PSF came from, and what was done to it."""
    brightness: float = 1.0
    """A deconvolved scene's light is multiplied by this, so that it does not depend on where a cone was cut off."""
    by_depth: DepthDependence | None = None
    """If it changes through the stack, this says how, and the `values` are those of the middle."""
    is_sectioning: bool = False
    """It tells whether the optics are known to reject the light from out of focus."""

    @cached_property
    def reach(self) -> tuple[int, ...]:
        """Return for each axis the distance within which nearly all of its light falls."""
        return reach(self.values, PSF_PREPARATION.light_fraction_beyond_reach)

    @cached_property
    def widths(self) -> list[float]:
        """Return its full width at half maximum (FWHM) along each axis, in voxels."""
        return widths(self.values)

    @property
    def lateral_width(self) -> float:
        return sum(self.widths[-2:]) / 2

    def is_widefield(self, shape: tuple[int, ...]) -> bool:
        """Tell whether its light goes far beyond its core along z in a stack of this `shape`, as a cone's does.

        It may also hold for a spinning disc, a wide pinhole or a measured cone.
        """
        if len(shape) == 2 or self.is_sectioning:
            return False
        return self.reach[0] > max(
            PSF_LIMITS.cone_reach_over_height * self.widths[0],
            min(PSF_LIMITS.cone_reach_over_stack * shape[0], PSF_LIMITS.cone_reach_planes),
        )


def psf_source(settings: DeconvolutionSettings, has_array: bool) -> str:
    """Return `psf_from`, with "auto" resolved."""
    if settings.psf_from != "auto":
        return settings.psf_from
    return "image" if has_array else "gaussian" if settings.fwhm else "optics" if settings.na else "none"


def psf_ndim(settings: DeconvolutionSettings, shape: tuple[int, ...] | None, is_stack: bool) -> int:
    """Return 2 if the PSF acts on planes and 3 if on volumes, or raise a `ValueError` if there can be none.

    The `shape` is that of the measured PSF.
    """
    source = psf_source(settings, shape is not None)
    for name in _needed(settings, source, is_stack):
        if getattr(settings, name) is None:
            raise ValueError(f"{name} is needed for this PSF. {type(settings).model_fields[name].description}")
    if source == "optics":
        _check_voxel(settings)
    if source == "none" and settings.method == "richardson-lucy":
        raise ValueError("richardson-lucy needs a psf; to denoise, choose another method.")
    if source not in ("image", "beads"):
        return 3 if is_stack and (source != "gaussian" or settings.fwhm_z) else 2
    if shape is None:
        raise ValueError(f"psf is needed: choose the image of the {'beads' if source == 'beads' else 'PSF'}.")
    if len(shape) < 2 or math.prod(shape[:-3]) > 1:
        raise ValueError(f"psf must have two or three axes, not the shape {shape}. For several channels, give a list.")
    for own, images in (("psf_pixel_size", "pixel_size"), ("psf_z_step", "z_step")):
        if getattr(settings, own) and not getattr(settings, images) and (is_stack or own == "psf_pixel_size"):
            raise ValueError(f"{images} is needed to resample the psf from its {own}.")
    is_volume = math.prod(shape[:-2]) > 1
    if is_volume and not is_stack and source == "image":
        raise ValueError(
            f"psf is a volume of shape {shape}, but the image has no Z axis: give the plane of it that is in focus."
        )
    return 3 if is_volume and is_stack else 2


def _needed(settings: DeconvolutionSettings, source: str, is_stack: bool) -> list[str]:
    """Return the names of the settings without which there is no PSF from this `source`."""
    if source != "optics":
        return ["fwhm"] if source == "gaussian" else []
    if settings.microscope == "unknown":
        raise ValueError(
            "The file records a kind of microscope that has no model here, or several kinds: set microscope to the "
            "nearest, or give a measured psf."
        )
    is_set_by_laser = settings.microscope == "two-photon" and settings.excitation_wavelength
    names = ["na", "pixel_size"] if is_set_by_laser else ["na", "wavelength", "pixel_size"]
    if is_stack:
        names.append("z_step")
    if is_stack and settings.microscope == "light-sheet":
        names.append("sheet_thickness")
    if settings.microscope == "sted":
        names.append("depletion_factor")
    return names


def _check_voxel(settings: DeconvolutionSettings) -> None:
    """Refuse a voxel so large that it must have been given in nanometres."""
    assert settings.na
    na, wavelength = settings.na, microscope_of(settings, 0).emission
    for name, largest in (
        ("pixel_size", PSF_LIMITS.max_pixel_in_wavelengths_over_na * wavelength / na),
        ("z_step", PSF_LIMITS.max_z_step_in_wavelengths_over_na_squared * wavelength / na**2),
    ):
        if (value := getattr(settings, name) or 0) > largest:
            raise ValueError(f"{name} is in µm, and {value:g} is far larger than this PSF: is it in nanometres?")


def make_psf(
    settings: DeconvolutionSettings, shape: tuple[int, ...], measured: np.ndarray | None, channel: int, planes: int = 0
) -> Psf:
    """Return the PSF of one channel, for frames of this `shape`, which may be cut from a stack of more `planes`."""
    source = psf_source(settings, measured is not None)
    if source == "none":
        return Psf(np.ones((1,) * len(shape), np.float32), "no PSF, so only denoised")
    if source == "optics":
        return _from_optics(settings, channel, shape, planes or shape[0])
    if source == "gaussian":
        # In pixels, which shows up a width that was meant as pixels but counts as µm.
        pixels = (settings.of_channel("fwhm", channel) or 0) / settings.pixel_length
        values, notes = _gaussian(settings, channel, shape), ["Gaussian PSF", note("FWHM {width:.3g} px", width=pixels)]
    else:
        assert measured is not None
        values, notes = _measured(measured, settings, source, shape)
    values, stretching = _stretched(values, settings, channel)
    described = [] if source == "gaussian" and not stretching else [_describe_widths(values, settings)]
    psf = _normalized(values, [*notes, *stretching, *described])
    return replace(psf, brightness=_brightness(psf, settings, source, shape, channel))


def _brightness(psf: Psf, settings: DeconvolutionSettings, source: str, shape: tuple[int, ...], channel: int) -> float:
    """Return the share of a cone's light that lies within a fixed depth, or 1 if the PSF is no cone."""
    if len(shape) == 3 and source == "optics" and settings.microscope in ("widefield", "spinning-disc"):
        assert settings.z_step
        # The NA is the objective's own, so that no fit changes the brightness.
        microscope = microscope_of(settings.model_copy(update=dict.fromkeys(FITTED)), channel)
        height = microscope.objective.axial_width(microscope.emission) / settings.z_step
    elif source in ("image", "beads") and psf.is_widefield(shape):
        height = psf.widths[0]
    else:
        return 1.0
    shares, half = psf.values.sum((1, 2), dtype=float), max(PSF_PREPARATION.gathered_axial_widths * height, 1) / 2
    # Where the PSF ends too soon, its last planes stand for those beyond.
    offsets = np.arange(-math.ceil(half), math.ceil(half) + 1)
    return float(shares.take(offsets + len(shares) // 2, mode="clip") @ (half + 0.5 - np.abs(offsets)).clip(0, 1))


def stretch(psf: np.ndarray, across: float, along: float) -> np.ndarray:
    """Return a PSF whose width and height are multiplied by these factors."""
    factors, middle = np.array([along, across, across][-psf.ndim :]), np.array(psf.shape) // 2
    radii = np.ceil(middle * factors).astype(int)
    return resample(psf, middle.tolist(), (1 / factors).tolist(), radii.tolist()).clip(0)


def _stretched(psf: np.ndarray, settings: DeconvolutionSettings, channel: int) -> tuple[np.ndarray, list[str]]:
    """Return the PSF stretched as the settings say, and a note if it was."""
    across, along = (settings.of_channel(name, channel) or 1 for name in ("psf_stretch", "psf_stretch_z"))
    if across == along == 1:
        return psf, []
    psf = stretch(psf, across, along)
    height = f" and {along:.2f} times the height" if psf.ndim == 3 else ""
    return crop_to_light(psf, psf.shape), [f"refined to {across:.2f} times the width{height}"]


def _normalized(values: np.ndarray, notes: list[str]) -> Psf:
    return Psf(np.ascontiguousarray(values / np.float32(values.sum(dtype=np.float64)), np.float32), joined(notes))


def microscope_of(settings: DeconvolutionSettings, channel: int) -> FluorescenceMicroscope:
    """Return the microscope of one channel, for settings that `psf_ndim` has passed."""
    emission, excitation = (settings.of_channel(name, channel) for name in ("wavelength", "excitation_wavelength"))
    assert settings.na
    immersion = settings.immersion_index or usual_immersion(settings.na)
    medium, depth = settings.sample_index or immersion, settings.of_channel("effective_depth", channel)
    if depth and medium == immersion:  # any mismatch of index stands for all that makes spherical aberration
        is_water = abs(immersion - WATER) <= PSF_PREPARATION.water_index_tolerance
        medium = PSF_PREPARATION.mountant_index if is_water else WATER
    na = settings.of_channel("effective_na", channel) or settings.na
    if na >= immersion:
        raise ValueError(f"effective_na {na:g} must be below the immersion's index of {immersion:g}.")
    transmission = settings.of_channel("rim_transmission", channel) or 1.0
    coma = settings.of_channel("coma_y", channel) or 0.0, settings.of_channel("coma_x", channel) or 0.0
    objective = Objective(na, immersion, medium, settings.depth if depth is None else depth, transmission, coma)
    emission = emission or excitation or math.nan
    excitation = excitation or emission * (
        PSF_PREPARATION.two_photon_excitation_over_emission
        if settings.microscope == "two-photon"
        else PSF_PREPARATION.excitation_over_emission
    )
    sheet = settings.sheet_thickness if settings.microscope == "light-sheet" else None
    return FluorescenceMicroscope(
        settings.microscope,
        objective,
        emission,
        excitation,
        settings.pinhole,
        settings.pinhole_spacing,
        sheet or math.inf,
        (settings.of_channel("depletion_factor", channel) or 0) * (settings.microscope == "sted"),
        settings.of_channel("depletion_wavelength", channel) or emission * PSF_PREPARATION.depletion_over_emission,
    )


def _depth_dependence(
    microscope: FluorescenceMicroscope, settings: DeconvolutionSettings, planes: int
) -> DepthDependence | None:
    """Return how the PSF changes through a stack, or None if one is to serve all its planes."""
    assert settings.pixel_size
    assert settings.z_step
    is_fitted = settings.refine_psf or settings.effective_depth is not None
    is_matched = microscope.objective.sample_index == microscope.objective.immersion_index
    if settings.vary_psf and is_matched:
        raise ValueError("vary_psf needs a sample_index that differs from the immersion's, or nothing would vary.")
    if settings.vary_psf is False or is_fitted or is_matched:
        return None
    found = DepthDependence.of(microscope, settings.pixel_size, settings.z_step, planes)
    return found if settings.vary_psf or found.span > DEPTH_SAMPLING.min_intervals else None


def microscope_in_middle(settings: DeconvolutionSettings, channel: int, planes: int) -> FluorescenceMicroscope:
    """Return the microscope as it is for the middle one of so many `planes`."""
    microscope = microscope_of(settings, channel)
    by_depth = _depth_dependence(microscope, settings, planes)
    return by_depth.middle if by_depth else microscope


def _from_optics(settings: DeconvolutionSettings, channel: int, shape: tuple[int, ...], planes: int) -> Psf:
    """Return the PSF that theory gives, with notes on what was assumed for it."""
    assert settings.pixel_size
    microscope, notes = microscope_of(settings, channel), [f"{settings.microscope} PSF"]
    by_depth = _depth_dependence(microscope, settings, planes) if len(shape) == 3 else None
    if by_depth:
        first, last = by_depth.depths(np.array([0, planes - 1])).tolist()
        notes.append(note("varying from a depth of {first:.1f} to {last:.1f} µm", first=first, last=last))
    middle = by_depth.middle if by_depth else microscope
    values = optical_psf(middle, settings.pixel_size, *((settings.z_step, shape[0]) if len(shape) == 3 else (None, 1)))
    if not settings.immersion_index:
        notes.append(note("immersion index taken as {immersion:.4g}", immersion=microscope.objective.immersion_index))
    objective = microscope.objective
    if objective.na != settings.na:
        notes.append(note("effective NA {na:.3g}", na=objective.na))
    if objective.rim_transmission != 1:
        notes.append(note("{share:.0%} of the steepest rays get through", share=objective.rim_transmission))
    if any(objective.coma):
        notes.append(note("coma of {waves:.2g} waves", waves=math.hypot(*objective.coma)))
    if objective.depth not in (0, settings.depth):
        notes.append(
            note("depth {depth:.2g} µm in index {index:.4g}", depth=objective.depth, index=objective.sample_index)
        )
    if settings.microscope == "two-photon" and not settings.excitation_wavelength:
        notes.append(note("excitation taken as {excitation:.2g} µm", excitation=microscope.excitation))
    values = crop_to_light(values, [size - 1 for size in shape])
    psf = _normalized(values, [*notes, _describe_widths(values, settings)])
    is_sectioning = microscope.kind == "two-photon" or (
        microscope.kind in ("confocal", "sted") and microscope.pinhole <= PSF_PREPARATION.max_sectioning_pinhole_au
    )
    brightness = _brightness(psf, settings, "optics", shape, channel)
    return replace(psf, brightness=brightness, by_depth=by_depth, is_sectioning=is_sectioning)


def _gaussian(settings: DeconvolutionSettings, channel: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return a Gaussian of the given FWHM, out to 4σ."""
    lateral = ("fwhm", settings.pixel_size)
    sides = [("fwhm_z", settings.z_step), lateral, lateral][-len(shape) :]
    lines = []
    for (name, step), size in zip(sides, shape, strict=True):
        sigma = (settings.of_channel(name, channel) or 0) / (step or 1) / FWHM_OVER_SIGMA
        # A σ of a few voxels is taken however small the image.
        if sigma > max(size, 8):
            raise ValueError(f"{name} is wider than the image: it is in µm, or in pixels if they have no size.")
        radius = math.ceil(4 * sigma)
        lines.append(np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2))
    return reduce(np.multiply.outer, lines)


def _measured(
    array: np.ndarray, settings: DeconvolutionSettings, source: str, shape: tuple[int, ...]
) -> tuple[np.ndarray, list[str]]:
    """Return a measured PSF, cleaned, centred and resampled to the image's voxels, and notes on what was done."""
    values = fill_holes(array.reshape(array.shape[-3:] if math.prod(array.shape[:-2]) > 1 else array.shape[-2:]))
    if not values.max() > 0:
        raise ValueError("psf must hold some light, but it has no positive value.")
    if source == "image" and _cancels_out(values):
        raise ValueError("psf must hold some light, but its values cancel out: is it an edge filter, or only noise?")
    notes = ["measured PSF"]
    if source == "beads":
        beads = distil_beads(values, bead_diameters(settings, values.ndim))
        values, used, found = beads.psf, int(beads.is_used.sum()), len(beads.is_used)
        values = values[len(values) // 2] if values.ndim > len(shape) else values
        notes = [note("PSF from {used} of {found} beads", used=used, found=found)]
    if values.ndim != len(shape):
        raise ValueError("The psf of every channel must have the same number of axes.")
    centre = middle = np.array(values.shape) // 2.0
    if settings.clean_psf or source == "beads":
        if source != "beads" and (wrapped := wrapped_axes(values)):
            values = np.fft.fftshift(values, wrapped)
            notes.append("its origin was in the corner")
        values, level = remove_background(values)
        if level and source != "beads":
            notes.append(note("background of {background:.3g} removed", background=level))
        centre = _origin(values)
        if (centre != middle).any():
            notes.append(f"recentred by {' × '.join(f'{shift:z.1f}' for shift in middle - centre)} px")
    lateral = (settings.pixel_size, settings.psf_pixel_size)
    pairs = [(settings.z_step, settings.psf_z_step), lateral, lateral]
    steps = np.array([wanted / own if wanted and own else 1.0 for wanted, own in pairs[-values.ndim :]])
    if not np.allclose(steps, 1, rtol=1e-3):
        notes.append("resampled to the image's voxels")
    radii = np.ceil(np.maximum(centre, np.array(values.shape) - 1 - centre) / steps).astype(int)
    radii = np.minimum(radii, np.array(shape) - 1)
    values = resample(values, centre.tolist(), steps.tolist(), radii.tolist()).clip(0)
    if not values.max() > 0:
        raise ValueError("psf holds no light within an image's width of its middle: let it be centred.")
    values = crop_to_light(values, radii.tolist())
    if values.size < 0.5 * array.size / steps.prod() and source != "beads":
        notes.append(f"cropped to {' × '.join(map(str, values.shape))}")
    return values, notes


def bead_diameters(settings: DeconvolutionSettings, ndim: int) -> list[float]:
    """Return a bead's diameter along each axis, in the voxels of its image."""
    across, along = settings.psf_pixel_size or settings.pixel_size, settings.psf_z_step or settings.z_step
    steps = {"z_step": along, "pixel_size": across} if ndim == 3 else {"pixel_size": across}
    if settings.bead_diameter and (missing := [name for name, step in steps.items() if not step]):
        raise ValueError(f"{missing[0]} is needed to take the beads' diameter out of the PSF.")
    return [settings.bead_diameter / (step or 1) for step in (along, across, across)[-ndim:]]


def _cancels_out(psf: np.ndarray) -> bool:
    """Tell whether a kernel sums to about nothing, as an edge filter does.

    So may a bead from which a background was subtracted, but its peak towers over its noise.
    """
    return -psf[psf < 0].sum() > PSF_LIMITS.max_negative_over_positive * psf[psf > 0].sum() and (
        # A kernel with few values is no image of a bead.
        psf.size < 400 or psf.max() < -2 * psf.min()
    )


def _origin(psf: np.ndarray) -> np.ndarray:
    """Return the centre, or a whole pixel if it is close to one or if interpolating would widen a narrow peak."""
    centre, peak = find_centre(psf), np.array(np.unravel_index(psf.argmax(), psf.shape))
    whole = np.where(np.abs(peak - centre) < 1, peak, centre.round())
    return np.where(
        (np.abs(centre - whole) < PSF_PREPARATION.snap_to_pixel_px)
        | (np.array(widths(psf)) < PSF_PREPARATION.min_interpolated_fwhm_px),
        whole,
        centre.round(2),
    )


def _describe_widths(psf: np.ndarray, settings: DeconvolutionSettings) -> str:
    *axial, tall, wide = widths(psf)
    scale, unit = settings.pixel_length, "µm" if settings.pixel_size else "px"
    if math.isclose(tall, wide, rel_tol=0.05):
        lateral = note("FWHM {width:.3g} {unit}", width=(tall + wide) / 2 * scale, unit=unit)
    else:
        lateral = note("FWHM {x:.3g} {unit} in x, {y:.3g} in y", x=wide * scale, y=tall * scale, unit=unit)
    if not axial:
        return lateral
    height, along = (axial[0] * settings.z_step, "µm") if settings.z_step else (axial[0], "planes")
    return joined([lateral, note("{height:.3g} {along} in z", height=height, along=along)])


@dataclass(frozen=True)
class NyquistCheck:
    """It says how the voxels compare with the Nyquist limit, and warns if they do not suit the PSF."""

    note: str | None = None
    warnings: tuple[Remark, ...] = ()


def check_sampling(
    settings: DeconvolutionSettings, channel: int, width: float | None, *, is_stack: bool
) -> NyquistCheck:
    """Check whether the voxels suit the PSF. This needs no pixels, so it can be said before a run.

    The settings' `psf_from` must be resolved. The PSF's `width` in pixels is needed unless they describe it.
    """
    nyquist, pixel = None, settings.pixel_size
    if settings.psf_from == "optics" and pixel:
        width = width or microscope_of(settings, channel).lateral_width / pixel
        microscope = microscope_of(settings.model_copy(update=dict.fromkeys(FITTED)), channel)
        across, along = microscope.nyquist_steps()
        nyquist = _against_nyquist("pixels", pixel, across)
        if is_stack:
            nyquist = joined([nyquist, _against_nyquist("z step", settings.z_step or 0, along)])
    elif settings.psf_from == "gaussian":
        width = (settings.of_channel("fwhm", channel) or 0) / (pixel or 1)
    if settings.psf_from == "none" or width is None:
        return NyquistCheck(nyquist)
    if width > PSF_LIMITS.max_fwhm_px:
        return NyquistCheck(nyquist, (messages.PSF_TOO_WIDE(width=width),))
    if width >= PSF_LIMITS.min_resolved_fwhm_px:
        return NyquistCheck(nyquist)
    unresolved = note("little can be sharpened sideways")
    told = joined([nyquist, unresolved]) if nyquist else unresolved
    return NyquistCheck(told, _too_narrow(settings, channel, width))


def _against_nyquist(name: str, step: float, limit: float) -> Remark:
    shown, ratio = float(f"{limit:.2g}"), round(step / limit, 1)
    if step <= shown or ratio == 1:
        relation = "within" if step <= shown else "just over"
        return note("{name} {relation} the Nyquist limit of {limit:g} µm", name=name, relation=relation, limit=shown)
    return note("{name} {ratio:.1f} times the Nyquist limit of {limit:g} µm", name=name, ratio=ratio, limit=shown)


def _too_narrow(settings: DeconvolutionSettings, channel: int, width: float) -> tuple[Remark, ...]:
    """Return a warning if no instrument has so narrow a PSF. An image that is merely undersampled is sound."""
    pixel = settings.pixel_size
    least = PSF_LIMITS.min_recorded_fwhm_px
    if pixel and settings.psf_from == "gaussian":
        least = PSF_LIMITS.min_fwhm_on_camera_px
    elif pixel and settings.psf_from == "optics":
        width = microscope_of(settings, channel).lateral_width / pixel  # before the pixel widens it
        is_scanned = settings.microscope in ("confocal", "two-photon", "sted")
        least = PSF_LIMITS.min_scanned_fwhm_px if is_scanned else PSF_LIMITS.min_fwhm_on_camera_px
    if width >= least:
        return ()
    smallest, largest = PSF_LIMITS.sensor_pixel_range_um
    if pixel and smallest <= pixel <= largest:
        return (messages.PIXEL_OF_CAMERA(pixel=pixel),)
    return (messages.PSF_TOO_NARROW(),)
