"""This module defines `deconvolve`."""

from collections.abc import Callable, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from ..core.result import Iterate, Result
from ..core.settings import Boundary
from ..methods.deconvolution.method import Deconvolution
from ..methods.deconvolution.settings import DeconvolutionMethod, MicroscopeKind, NoiseKind, PsfSource
from ..methods.priors import HuberForm, SecondDegree
from .call import call


def deconvolve(
    image: ArrayLike,
    psf: ArrayLike | Sequence[ArrayLike] | None = None,
    *,
    method: DeconvolutionMethod = "hdtv",
    psf_from: PsfSource = "auto",
    saved_microscope: str | None = None,
    microscope: MicroscopeKind = "widefield",
    na: float | None = None,
    wavelength: float | Sequence[float] | None = None,
    immersion_index: float | None = None,
    sample_index: float | None = None,
    depth: float = 0.0,
    vary_psf: bool | None = None,
    excitation_wavelength: float | Sequence[float] | None = None,
    pinhole: float = 1.0,
    pinhole_spacing: float = 5.0,
    sheet_thickness: float | None = None,
    depletion_factor: float | Sequence[float] | None = None,
    depletion_wavelength: float | Sequence[float] | None = None,
    fwhm: float | Sequence[float] | None = None,
    fwhm_z: float | Sequence[float] | None = None,
    pixel_size: float | None = None,
    z_step: float | None = None,
    psf_pixel_size: float | None = None,
    psf_z_step: float | None = None,
    bead_diameter: float = 0.0,
    clean_psf: bool = True,
    fit_cone: bool = True,
    refine_psf: bool = False,
    share_psf: bool = False,
    rim_transmission: float | Sequence[float] | None = None,
    effective_na: float | Sequence[float] | None = None,
    effective_depth: float | Sequence[float] | None = None,
    coma_x: float | Sequence[float] | None = None,
    coma_y: float | Sequence[float] | None = None,
    psf_stretch: float | Sequence[float] | None = None,
    psf_stretch_z: float | Sequence[float] | None = None,
    shift_x: float | Sequence[float] | None = None,
    shift_y: float | Sequence[float] | None = None,
    shift_z: float | Sequence[float] | None = None,
    relative_magnification: float | Sequence[float] | None = None,
    neighbors: int = 0,
    correct_drift: bool = False,
    remove_haze: bool = False,
    haze_radius: float | None = None,
    correct_flicker: bool | None = None,
    correct_bleaching: bool = False,
    bleaching_axis: Literal["both", "T", "Z"] = "both",
    noise: NoiseKind = "auto",
    noise_level: float | None = None,
    offset: float | None = None,
    nonnegative: bool | None = None,
    keep_glow: bool | None = None,
    saturation: float | None = None,
    skip_fills: bool = True,
    skip_hot_pixels: bool | None = None,
    degree: int = 2,
    operator: SecondDegree = "directional",
    form: HuberForm = "additive",
    corner: float | None = None,
    adaptive: bool | None = None,
    keep_texture: bool | None = None,
    stop_early: bool | None = None,
    keep_light: bool | None = None,
    upsample: int = 1,
    upsample_axis: Literal["Z", "Y", "X"] = "Z",
    skip_outliers: bool = True,
    data_weights: bool = False,
    residual: bool = False,
    resolution: bool = False,
    weight: float | None = None,
    strength: float = 1.0,
    boundary: Boundary = "open",
    max_iter: int | None = None,
    tol: float | None = None,
    axes: str | None = None,
    channels: Sequence[int] | None = None,
    device: str = "auto",
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Remove blur and noise from a 2-D or 3-D image. With no PSF, remove the noise only.

    Parameters
    ----------
    image
        An image or a stack, perhaps with channels and time. Without `axes`, a last axis of length 3 or 4 is colour.
    psf
        An image of the PSF or of beads, or a list with one for each channel. A 2-D one works plane by plane.
    method
        The prior, or "richardson-lucy".
    psf_from
        "optics", "gaussian", "image", "beads", "saved" or "none". "auto" takes the first given of
        `saved_microscope`, `psf`, `fwhm` and `na`.
    saved_microscope
        The name or the file of a microscope from `save_microscope`, which gives each channel's PSF and shift.
    microscope, na, wavelength, immersion_index
        The optics. Wavelengths are in µm, and may be listed by channel.
    sample_index, depth, vary_psf
        The specimen's refractive index, and the distance in µm from the coverslip to the middle of the stack, for
        spherical aberration. By default each plane then gets the PSF of its own depth, if that makes a difference.
    excitation_wavelength, pinhole, pinhole_spacing
        For a microscope that scans. The laser's wavelength is in µm, the pinhole's diameter in Airy units,
        and the spacing of a disc's pinholes in diameters.
    sheet_thickness
        For a light sheet: its full width at half maximum, in µm.
    depletion_factor, depletion_wavelength
        For STED: the doughnut's peak intensity over that which halves the fluorescence, and its wavelength in µm.
    fwhm, fwhm_z
        The widths of a Gaussian PSF in µm, or in pixels and planes where the voxel has no size.
    pixel_size, z_step, psf_pixel_size, psf_z_step
        The voxels of the image and of `psf`, in µm.
    bead_diameter
        The diameter in µm of the beads in `psf`, whose own blur is taken out.
    clean_psf
        Remove the background of `psf` and centre it. Otherwise its origin is at ``shape // 2``.
    fit_cone
        In a widefield stack, measure from the cone of out-of-focus light how much of the steepest rays is lost, and
        the spherical aberration and coma.
    refine_psf
        Fit the PSF's NA or width to the image, and in a stack its spherical aberration. The notes give the result.
    share_psf
        When the result's recipe is run as a batch, fit the PSF to the first file alone, and use it for all.
    rim_transmission, effective_na, effective_depth, coma_x, coma_y, psf_stretch, psf_stretch_z
        What those two fits find: the share of the steepest rays that gets through, the NA, the depth in µm and the coma
        in waves for the optics, or factors on the width and the height of another PSF. If any is given, nothing is
        fitted. They may be listed by channel.
    shift_x, shift_y, shift_z, relative_magnification
        Chromatic aberration, listed by channel: how far each shows a point from where it should, in µm or else in
        voxels, and how many times too large it shows the field. The result is corrected for them.
    neighbors
        In a time series, also use so many frames on each side, wherever they agree within the noise.
    correct_drift
        Move each frame of a time series onto the first. ``extras["drift"]`` has each frame's, in voxels.
    remove_haze, haze_radius
        In single planes, take away light that is blurred by at least this radius in µm, as ``extras["haze"]``.
    correct_flicker
        Even out jumps in brightness between the planes of a stack. By default it is on where a widefield one has them.
    correct_bleaching, bleaching_axis
        Undo a steady fall in brightness: through time, to the light of the first frame, and along z.
    noise, noise_level, offset, saturation
        The camera: its kind of noise, the deviation at the mean brightness, its dark level and its ceiling. By default
        all are found from the image.
    skip_fills, skip_hot_pixels
        Leave alone the constant margins that software added, and replace hot pixels.
    nonnegative
        Keep the result at or above the offset. By default it is, unless the image is clearly below that in places.
    keep_glow
        Keep the result at or above the smooth glow on which its detail stands, so that bright spots get no dark moat.
        By default it is on whenever `keep_light` is.
    degree, operator
        For "hdtv": the degree of the derivatives, and at degree 2 which ones.
    form
        For "huber": the half-quadratic form.
    corner
        The derivative, in noise levels, below which the prior is quadratic.
    adaptive
        Lower the weight where there is detail and raise it elsewhere. By default it is on, unless a `weight` is given
        for another method than "hdtv".
    keep_texture
        Give back the faint detail that the prior smoothed away, as far as it stands above the noise. By default it is
        on for "hdtv", if that is `adaptive`.
    stop_early
        Stop "richardson-lucy" before the noise grows, and a widefield stack once little more is gained. By default
        it is on, unless `max_iter` or `tol` say when to stop.
    keep_light
        Rescale the result smoothly, so that each region holds the light that was measured there. By default it is
        on, unless an exact minimum or a number of iterations was asked for.
    upsample, upsample_axis
        Reconstruct on a grid that is finer along one axis.
    skip_outliers
        Leave out the samples, lines and planes that the other data contradict. The notes say which.
    data_weights
        Also return ``extras["data_weights"]``: 1 where the input was used, and 0 where it was left out.
    residual
        Also return ``extras["residual"]``: the image minus the result blurred again.
    resolution
        Measure the resolution before and after, and give it in the notes.
    weight, strength
        The regularisation weight, by default chosen from the data, and a factor on it. Larger is smoother.
    boundary
        "periodic" wraps the edges around.
    max_iter, tol
        When to stop. ``tol=0`` runs exactly `max_iter` iterations.
    axes
        Such as "TZCYX". Axes other than Z, Y and X are processed frame by frame.
    channels
        Which channels along C to work on, counted from 0. The others are passed through unchanged.
    device
        Where to solve: "auto", "cpu", "cuda" (every NVIDIA or AMD GPU), "cuda:1", "mps" (Apple's) or "torch-cpu".
    callback
        Receives each `Iterate`.

    Returns
    -------
    Result
        The image in its own units, offset included. ``extras["psf"]`` is the PSF as it was used; with several
        channels they are "psf_0", "psf_1" and so on.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).poisson(100, (48, 48))
    >>> deconvolve(image, na=1.4, wavelength=0.52, pixel_size=0.065).data.shape
    (48, 48)
    """
    return call(Deconvolution(), locals())
