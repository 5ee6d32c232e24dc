"""The settings of deconvolution."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from ...core.checks import check_wavelength
from ...core.settings import Boundary, Limits, ScreenedSettings, setting
from ..priors import PRIORS, PriorSettings

DeconvolutionMethod = Literal["hdtv", "tv", "huber", "student-t", "tikhonov", "richardson-lucy"]
PsfSource = Literal["auto", "optics", "gaussian", "image", "beads", "saved", "none"]
MicroscopeKind = Literal["widefield", "confocal", "spinning-disc", "two-photon", "light-sheet", "sted", "unknown"]
NoiseKind = Literal["auto", "gaussian", "poisson"]
PerChannel = float | tuple[float, ...] | None

MEASURED = {"psf_from": ("auto", "image", "beads")}
_OPTICS = {"psf_from": ("auto", "optics")}
_MATCHED = {"psf_from": ("auto", "optics", "saved")}
_PINHOLE = {**_OPTICS, "microscope": ("confocal", "spinning-disc", "sted")}
_LASER = {**_OPTICS, "microscope": ("confocal", "spinning-disc", "two-photon", "sted")}
_WIDEFIELD = {**_OPTICS, "microscope": ("widefield",)}
_STED = {**_OPTICS, "microscope": ("sted",)}
_NOT_SAVED = {"psf_from": ("auto", "optics", "gaussian", "image", "beads", "none")}
SHIFTS = ("shift_x", "shift_y", "shift_z")
CHROMATIC = (*SHIFTS, "relative_magnification")
"""These settings say where each channel lies."""
_GAUSSIAN = {"psf_from": ("auto", "gaussian")}
_STRETCHED = {"psf_from": ("auto", "gaussian", "image", "beads")}
FITTED = ("rim_transmission", "effective_na", "effective_depth", "coma_x", "coma_y", "psf_stretch", "psf_stretch_z")
"""These settings record how a PSF was fitted to an image."""
_SIGNED = ("effective_depth", "coma_x", "coma_y", *SHIFTS)
_NO_DEPLETION = ("depletion_factor", 0)
_REGULARIZED = {"method": PRIORS}
_LENGTHS = ("pixel_size", "z_step", "psf_pixel_size", "psf_z_step", "fwhm", "fwhm_z", "haze_radius")


class DeconvolutionSettings(ScreenedSettings, PriorSettings):
    """These are the choices that a user makes. The plan fills in those that are left automatic."""

    limits: ClassVar[Limits] = {
        "na": (1e-3, 2),
        "effective_na": (1e-3, 2),
        "rim_transmission": (1e-6, 1),
        "depth": (0, 1e5),
        "effective_depth": (0, 1e5),
        "coma_x": (0, 0.3),
        "coma_y": (0, 0.3),
        "psf_stretch": (0.2, 5),
        "psf_stretch_z": (0.2, 5),
        "sheet_thickness": (1e-2, 1e5),
        "depletion_factor": (1e-2, 200),
        "relative_magnification": (0.9, 1.1),
        **dict.fromkeys(SHIFTS, (1e-30, 1e5)),
        **dict.fromkeys(_LENGTHS, (1e-5, 1e5)),
    }
    per_channel: ClassVar[tuple[str, ...]] = (
        *("wavelength", "excitation_wavelength", "depletion_wavelength", "depletion_factor", "fwhm", "fwhm_z"),
        *FITTED,
        *CHROMATIC,
    )

    method: DeconvolutionMethod = setting(
        "hdtv",
        "hdtv suits most specimens. tv and student-t suit flat regions with sharp edges, tikhonov diffuse ones, and "
        "huber lies between. richardson-lucy has no prior and stops before the noise grows.",
        basic=True,
    )
    weight: float | None = setting(
        None, "Regularisation weight. It ignores the intensity scale, and larger is smoother.", when=_REGULARIZED, gt=0
    )
    psf_from: PsfSource = setting(
        "auto",
        "Where the PSF comes from: a model of the optics, a Gaussian, an image of the PSF, an image of many beads, or "
        "a saved microscope. none only denoises. auto takes the first that is given of a saved microscope, an image, a "
        "Gaussian's width and an NA.",
        label="PSF from",
        basic=True,
    )
    saved_microscope: str | None = setting(
        None,
        "The name, or the file, of a microscope that was measured with beads. It gives the PSFs and the shifts.",
        label="Saved as",
        basic=True,
        when={"psf_from": ("auto", "saved")},
        blank="none",
    )
    microscope: MicroscopeKind = setting(
        "widefield",
        "The kind of microscope. A file of a kind that has no model here gives unknown, and then you must choose.",
        basic=True,
        when=_OPTICS,
    )
    na: float | None = setting(
        None, "Numerical aperture of the objective.", label="NA", basic=True, when=_MATCHED, blank="needed", gt=0
    )
    wavelength: PerChannel = setting(
        None,
        "Emission wavelength, such as 0.52 µm, or one for each channel.",
        unit="µm",
        basic=True,
        when=_MATCHED,
        blank="needed",
    )
    immersion_index: float | None = setting(
        None,
        "Refractive index of the immersion: 1 air, 1.33 water, 1.47 glycerol, 1.515 oil. Guessed from the NA if blank.",
        basic=True,
        when=_OPTICS,
        ge=1,
        le=2,
    )
    sample_index: float | None = setting(
        None, "Refractive index of the specimen's medium.", when=_OPTICS, blank="as the immersion", ge=1, le=2
    )
    depth: float = setting(
        0.0,
        "Distance from the coverslip to the middle of the stack, which matters if the indices differ. At 0 a stack "
        "begins at the coverslip. Make it negative if the stack runs towards the coverslip.",
        unit="µm",
        when=_OPTICS,
    )
    vary_psf: bool | None = setting(
        None,
        "Give each plane the PSF of its own depth. auto does so if the indices differ enough for the stack's height.",
        label="Vary with depth",
        when=_OPTICS,
    )
    excitation_wavelength: PerChannel = setting(
        None,
        "Wavelength of the laser, or one for each channel. If blank, 0.92 times the emission, or 1.75 for two photons.",
        label="Excitation",
        unit="µm",
        when=_LASER,
        blank="from the emission",
    )
    pinhole: float = setting(1.0, "Diameter of the pinhole.", unit="Airy units", when=_PINHOLE, ge=0, le=20)
    pinhole_spacing: float = setting(
        5.0,
        "Distance between the disc's pinholes: 5 for a CSU-X1, 10 for a CSU-W1.",
        unit="diameters",
        when={**_OPTICS, "microscope": ("spinning-disc",)},
        ge=1.5,
        le=30,
    )
    sheet_thickness: float | None = setting(
        None,
        "Full width of the light sheet at half maximum.",
        unit="µm",
        basic=True,
        when={**_OPTICS, "microscope": ("light-sheet",)},
        blank="needed for a stack",
        gt=0,
    )
    depletion_factor: PerChannel = setting(
        None,
        "STED's doughnut at its brightest, over the intensity that halves the fluorescence, or one for each channel. "
        "The PSF narrows by about the root of one plus this. It is 0 for a confocal channel.",
        basic=True,
        when=_STED,
        blank="needed",
    )
    depletion_wavelength: PerChannel = setting(
        None,
        "Wavelength of STED's doughnut, or one for each channel. If blank, 1.15 times the emission.",
        label="Depletion",
        unit="µm",
        when=_STED,
        blank="from the emission",
    )
    fwhm: PerChannel = setting(
        None,
        "Full width at half maximum of the Gaussian, or one for each channel. In pixels if there is no pixel size.",
        label="FWHM",
        unit="µm",
        basic=True,
        when=_GAUSSIAN,
        blank="needed",
    )
    fwhm_z: PerChannel = setting(
        None,
        "The same along z. In planes if there is no z step.",
        label="FWHM in z",
        unit="µm",
        basic=True,
        when=_GAUSSIAN,
        blank="plane by plane",
    )
    pixel_size: float | None = setting(
        None, "Size of a pixel in the specimen.", unit="µm", basic=True, blank="unknown", gt=0
    )
    z_step: float | None = setting(
        None, "Distance between planes.", label="Z step", unit="µm", basic=True, blank="unknown", gt=0
    )
    psf_pixel_size: float | None = setting(
        None, "Pixel size of the measured PSF.", label="PSF pixel", unit="µm", when=MEASURED, blank="the image's", gt=0
    )
    psf_z_step: float | None = setting(
        None, "Z step of the measured PSF.", label="PSF z step", unit="µm", when=MEASURED, blank="the image's", gt=0
    )
    bead_diameter: float = setting(
        0.0,
        "Diameter of the beads, such as 0.1, whose own blur is taken out of the PSF.",
        unit="µm",
        basic=True,
        when={"psf_from": ("beads",)},
        ge=0,
    )
    clean_psf: bool = setting(
        True,
        "Remove the PSF's background and centre it. Without this, its middle pixel is the origin.",
        label="Clean PSF",
        when={"psf_from": ("auto", "image")},
    )
    fit_cone: bool = setting(
        True,
        "In a widefield stack, measure from the cone of out-of-focus light how much of the steepest rays is lost, and "
        "the spherical aberration and coma.",
        label="Fit the cone",
        when=_WIDEFIELD,
    )
    refine_psf: bool = setting(
        False,
        "Fit the PSF's NA or width to the image, and in a stack its spherical aberration.",
        label="Refine PSF",
        basic=True,
        when={"psf_from": ("auto", "optics", "gaussian", "image", "beads")},
    )
    share_psf: bool = setting(
        False,
        "In a batch, fit the PSF to the first file alone, and use it for all. Otherwise each file gets its own.",
        label="One PSF for a batch",
        when={"psf_from": ("auto", "optics", "gaussian", "image", "beads")},
    )
    rim_transmission: PerChannel = setting(
        None,
        "The share of the objective's steepest rays that gets through, or one for each channel. fit_cone finds it.",
        when=_OPTICS,
    )
    effective_na: PerChannel = setting(
        None,
        "The NA that the image shows, or one for each channel. fit_cone or refine_psf finds it.",
        label="Effective NA",
        when=_OPTICS,
    )
    effective_depth: PerChannel = setting(
        None,
        "The depth that gives the image's spherical aberration, or one for each channel. fit_cone or refine_psf "
        "finds it.",
        unit="µm",
        when=_OPTICS,
    )
    coma_x: PerChannel = setting(
        None,
        "Zernike's coma along x in a widefield stack, as a root mean square, or one for each channel. fit_cone finds "
        "it.",
        label="Coma in x",
        unit="waves",
        when=_WIDEFIELD,
    )
    coma_y: PerChannel = setting(None, "The same along y.", label="Coma in y", unit="waves", when=_WIDEFIELD)
    psf_stretch: PerChannel = setting(
        None,
        "A factor on the width of a Gaussian or measured PSF, or one for each channel. refine_psf finds it.",
        label="PSF stretch",
        when=_STRETCHED,
    )
    psf_stretch_z: PerChannel = setting(None, "The same along z.", label="PSF stretch in z", when=_STRETCHED)
    shift_x: PerChannel = setting(
        None,
        "Chromatic shift: how far along x each channel shows a point from where it should, such as 0 and 0.12. In "
        "pixels if they have no size.",
        label="Shift in x",
        unit="µm",
        when=_NOT_SAVED,
        blank="none",
    )
    shift_y: PerChannel = setting(
        None, "The same along y.", label="Shift in y", unit="µm", when=_NOT_SAVED, blank="none"
    )
    shift_z: PerChannel = setting(
        None,
        "The same along z. In planes if there is no z step.",
        label="Shift in z",
        unit="µm",
        when=_NOT_SAVED,
        blank="none",
    )
    relative_magnification: PerChannel = setting(
        None,
        "How many times too large each channel shows the field, about its centre, such as 1 and 1.002.",
        label="Magnification",
        when=_NOT_SAVED,
        blank="1",
    )
    neighbors: int = setting(
        0,
        "Also use so many frames before and after each, wherever they agree with it within the noise.",
        label="Neighbours",
        ge=0,
        le=8,
    )
    correct_drift: bool = setting(False, "Move each frame of a time series onto the first.")
    remove_haze: bool = setting(
        False, "In single planes, take away the light from out of focus, and return it too.", basic=True
    )
    haze_radius: float | None = setting(
        None,
        "Radius of the least blur that counts as haze. Raise it if large structures come out hollow. In pixels if "
        "they have no size.",
        unit="µm",
        when={"remove_haze": (True,)},
        gt=0,
    )
    correct_flicker: bool | None = setting(
        None, "Even out jumps in brightness between planes. auto does so in a widefield stack that has them."
    )
    correct_bleaching: bool = setting(False, "Undo a steady fall in brightness, through time and along z.")
    bleaching_axis: Literal["both", "T", "Z"] = setting(
        "both", "Along which axis of a series of stacks.", when={"correct_bleaching": (True,)}
    )
    noise: NoiseKind = setting("auto", "poisson grows with the brightness, and gaussian does not.", when=_REGULARIZED)
    noise_level: float | None = setting(
        None, "Standard deviation of the noise at the mean brightness, in the image's units.", when=_REGULARIZED, gt=0
    )
    offset: float | None = setting(None, "What the camera reads with no light. The result keeps it.")
    nonnegative: bool | None = setting(
        None,
        "Keep the result at or above the offset. auto does so unless the image is clearly below it in places.",
        label="Non-negative",
        when=_REGULARIZED,
    )
    keep_glow: bool | None = setting(
        None,
        "Keep the result at or above the smooth glow on which its detail stands, so that bright spots get no dark "
        "moat. auto does so whenever keep_light is on. It does not act on a widefield stack.",
    )
    saturation: float | None = setting(
        None,
        "Pixels at or above this value only say that the light was no less. auto looks for a pile-up at the top.",
    )
    skip_fills: bool = setting(
        True, "Leave alone the constant margins and wedges that stitching, deskewing or registration added."
    )
    skip_hot_pixels: bool | None = setting(
        None, "Replace lone pixels that no optics could have made. auto does so unless the PSF is about one pixel."
    )
    adaptive: bool | None = setting(
        None,
        "Smooth less where there is detail, and more where there is none. auto does so for hdtv, and for the others "
        "unless a weight is given.",
        when={"method": ("hdtv", "tv", "huber", "student-t")},
    )
    keep_texture: bool | None = setting(
        None,
        "Give back the faint detail that the prior smoothed away, as far as it stands above the noise. auto does so "
        "for hdtv if it is adaptive. It does not act on a widefield stack.",
        when=_REGULARIZED,
    )
    stop_early: bool | None = setting(
        None,
        "Stop richardson-lucy before the noise grows, and a widefield stack once little more is gained. auto does so "
        "unless you set the iterations yourself.",
    )
    keep_light: bool | None = setting(
        None,
        "Give each region back the light that smoothing took from it. auto does so, except in Richardson-Lucy with "
        "stop_early off, and in the other methods with both a given weight and adaptive off.",
    )
    upsample: int = setting(1, "Reconstruct on a grid this many times finer along one axis.", ge=1, le=8)
    upsample_axis: Literal["Z", "Y", "X"] = setting("Z", "The axis to upsample.")
    residual: bool = setting(False, "Also return the image minus the result blurred again, which should be noise.")
    resolution: bool = setting(
        False,
        "Measure the resolution before and after, which solves part of the image twice more.",
        label="Measure resolution",
    )
    boundary: Boundary = setting(
        "open", "open treats the scene outside the frame as unknown. periodic wraps the edges around."
    )

    @model_validator(mode="after")
    def _check_optics(self) -> Self:
        for name in self.per_channel:
            value = getattr(self, name)
            values = value if isinstance(value, tuple) else () if value is None else (value,)
            least = min(values, default=1)
            if value == () or (name not in _SIGNED and least <= 0 and (name, least) != _NO_DEPLETION):
                raise ValueError(f"{name} must be above 0, not {value!r}.")
            for entry in values if name.endswith("wavelength") else ():
                check_wavelength(entry, name)
        if self.vary_psf and (self.refine_psf or self.effective_depth is not None):
            raise ValueError(
                "vary_psf takes each plane's depth from the optics, so no other depth can be fitted or given."
            )
        if self.na and self.na >= (self.immersion_index or 1.8):
            index = f"immersion_index {self.immersion_index:g}" if self.immersion_index else "any immersion's index"
            raise ValueError(f"na {self.na:g} must be below {index}: lower it, or give the immersion's true index.")
        return self

    @property
    def pixel_length(self) -> float:
        """Return a pixel's side in the unit of the other lengths, which are in pixels if it has no size."""
        return self.pixel_size or 1

    @property
    def is_psf_fitted(self) -> bool:
        """Tell whether the outcome of a fit of the PSF has been given, or filled in."""
        return any(getattr(self, name) is not None for name in FITTED)

    @property
    def has_chromatic_shift(self) -> bool:
        return any(getattr(self, name) is not None for name in CHROMATIC)

    def bleaches_along(self, axis: str) -> bool:
        """Tell whether bleaching is to be corrected along T, or along Z."""
        return self.correct_bleaching and self.bleaching_axis in ("both", axis)

    @classmethod
    def shared_by_batch(cls, options: Mapping[str, Any]) -> tuple[str, ...]:
        is_open = all(options.get(name) is None for name in FITTED)
        # With the NA, a file that records another objective is warned of.
        return (*FITTED, "na") if options.get("share_psf") and is_open else ()

    def check_channels(self, count: int) -> None:
        """Refuse a list of values that has neither one entry nor one for each channel."""
        for name in self.per_channel:
            if isinstance(values := getattr(self, name), tuple) and len(values) not in (1, count):
                raise ValueError(f"{name} lists {len(values)} values, but the input has {count} channel(s).")

    def of_channel(self, name: str, channel: int) -> float | None:
        """Return one channel's value of a setting that may list several."""
        value = getattr(self, name)
        return value[channel % len(value)] if isinstance(value, tuple) else value

    def spacing(self, ndim: int) -> tuple[float, ...]:
        """Return the voxel's sides, in units of the shortest."""
        ratio = self.z_step / self.pixel_size if self.z_step and self.pixel_size and ndim == 3 else 1.0
        return tuple(side / min(ratio, 1) for side in (ratio, 1.0, 1.0)[-ndim:])
