"""This module defines `reconstruct_fourier` and `reconstruct_sinogram`."""

from collections.abc import Callable, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from ..core.result import Iterate, Result
from ..methods.priors import HuberForm, SecondDegree
from ..methods.undersampled.ct import SinogramReconstruction
from ..methods.undersampled.mri import FourierReconstruction
from ..methods.undersampled.settings import Domain, FourierMethod, Pattern, Shift, SinogramMethod, Values, Window
from .call import call


def reconstruct_fourier(
    kspace: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    method: FourierMethod = "tv",
    pattern: Pattern = "measured",
    lines: int = 40,
    fraction: float = 0.25,
    seed: int = 0,
    domain: Domain = "auto",
    shift: Shift = "auto",
    slices: bool = False,
    aspect: float = 1.0,
    noise_level: float | None = None,
    degree: int = 2,
    operator: SecondDegree = "directional",
    form: HuberForm = "additive",
    corner: float | None = None,
    skip_outliers: bool = True,
    data_weights: bool = False,
    residual: bool = False,
    weight: float | None = None,
    strength: float = 1.0,
    max_iter: int | None = None,
    tol: float | None = None,
    axes: str | None = None,
    device: str = "auto",
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Reconstruct a complex 2-D or 3-D image from part of its Cartesian k-space.

    Parameters
    ----------
    kspace
        The orthonormal Fourier transform: complex, or with its real and imaginary parts along an axis R.
    mask
        Non-zero where `kspace` was sampled. Without it, zeros count as not sampled.
    method
        The prior, or the baseline "zero-filled".
    pattern, lines, fraction, seed
        Keep only some of the samples: so many "radial" lines, or a random fraction of "variable-density".
    domain
        With "image" the input is transformed to k-space first. "auto" does that for real input.
    shift
        Which origins are in the middle of their arrays: those of "both" k-space and image, of "k-space", or "none".
    slices, aspect
        Whether Z counts separate 2-D slices; and if not, the image's z step over its pixel size.
    noise_level
        The standard deviation of a real or an imaginary part. By default it is read from the edge of k-space.
    degree, operator, form, corner
        The details of the prior, as in `deconvolve`.
    skip_outliers
        Leave out the samples, lines and planes that the other data contradict. The notes say which.
    data_weights
        Also return ``extras["data_weights"]``: 1 where the input was used, and 0 where it was left out.
    residual
        Also return ``extras["residual"]``: the real part of the image of what is left unexplained.
    weight, strength
        The regularisation weight, by default chosen from the data, and a factor on it. Larger is smoother.
    max_iter, tol
        When to stop. ``tol=0`` runs exactly `max_iter` iterations.
    axes
        Such as "TCYX", where C holds the coils. Axes other than R, C, Z, Y and X are processed frame by frame. By
        default, the values tell coils and frames from a third axis of k-space.
    device
        Where to solve: "auto", "cpu", "cuda" (every NVIDIA or AMD GPU), "cuda:1", "mps" (Apple's) or "torch-cpu".
    callback
        Receives each `Iterate`.

    Returns
    -------
    Result
        The magnitude, with the phase in radians in ``extras["phase"]``. Of several coils there is an image each, and
        their root sum of squares in ``extras["combined"]``.

    Examples
    --------
    >>> import numpy as np
    >>> kspace = np.fft.fft2(np.pad(np.ones((20, 20)), 14), norm="ortho")
    >>> round(float(reconstruct_fourier(kspace, pattern="radial", lines=16).data[24, 24]), 1)
    1.0
    """
    return call(FourierReconstruction(), locals())


def reconstruct_sinogram(
    sinogram: ArrayLike,
    angles: Sequence[float] | None = None,
    *,
    method: SinogramMethod = "tv",
    arc: float | None = None,
    angle_axis: Literal["auto", "X", "Y"] = "auto",
    center: float | None = None,
    find_center: bool = True,
    values: Values = "auto",
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    remove_rings: bool | None = None,
    circle: bool = True,
    nonnegative: bool = True,
    window: Window = "ramp",
    noise_level: float | None = None,
    degree: int = 2,
    operator: SecondDegree = "directional",
    form: HuberForm = "additive",
    corner: float | None = None,
    skip_outliers: bool = True,
    data_weights: bool = False,
    residual: bool = False,
    weight: float | None = None,
    strength: float = 1.0,
    max_iter: int | None = None,
    tol: float | None = None,
    axes: str | None = None,
    device: str = "auto",
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Reconstruct slices from parallel-beam projections.

    Parameters
    ----------
    sinogram
        Line integrals with one column for each angle, as ``skimage.transform.radon`` makes them; or raw counts; or a
        stack of either.
    angles, arc
        The angle of each projection in degrees, in any order; or else the arc that they cover evenly. By default,
        the data tell half a turn from a whole one.
    method
        The prior, or the baseline "back-projection".
    angle_axis
        "X" if each column is a projection, and "Y" if each row is.
    center, find_center
        The detector bin of the axis of rotation. By default it is found; without `find_center` it is ``bins // 2``.
    values
        Whether the sinogram holds "counts" or "line-integrals".
    flat, dark
        The counts in the open beam, and with the beam off: like one projection, or with several exposures in place of
        the angles. Without `flat`, the air beside the object stands for it.
    remove_rings
        Remove the stripes of uneven and faulty detector bins. By default that is done if there are any.
    circle
        Return the disc that the detector sweeps, or else the square inside it, as scikit-image does.
    nonnegative
        Keep the result at or above zero.
    window
        The filter of "back-projection".
    noise_level
        The standard deviation of the noise in the line integrals. By default it is estimated.
    degree, operator, form, corner
        The details of the prior, as in `deconvolve`.
    skip_outliers
        Leave out the samples, lines and planes that the other data contradict. The notes say which.
    data_weights
        Also return ``extras["data_weights"]``: 1 where the input was used, and 0 where it was left out.
    residual
        Also return ``extras["residual"]``: the line integrals minus the projections of the result.
    weight, strength
        The regularisation weight, by default chosen from the data, and a factor on it. Larger is smoother.
    max_iter, tol
        When to stop. ``tol=0`` runs exactly `max_iter` iterations.
    axes
        Axes other than Y and X are processed frame by frame. A stack of radiographs is "XZY".
    device
        Where to solve: "auto", "cpu", "cuda" (every NVIDIA or AMD GPU), "cuda:1", "mps" (Apple's) or "torch-cpu".
    callback
        Receives each `Iterate`.

    Returns
    -------
    Result
        The slices: line integrals per detector bin.

    Examples
    --------
    >>> import numpy as np
    >>> from skimage.transform import radon
    >>> angles = np.arange(0, 180, 6.0)
    >>> sinogram = radon(np.pad(np.ones((20, 20)), 14), angles)
    >>> round(float(reconstruct_sinogram(sinogram, angles).data[24, 24]), 1)
    1.0
    """
    return call(SinogramReconstruction(), locals())
