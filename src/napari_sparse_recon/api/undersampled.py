"""`reconstruct_fourier` and `reconstruct_sinogram`."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..core.axes import usual_axes
from ..core.result import Iterate, Result
from ..methods.priors import HuberForm, SecondDegree
from ..methods.undersampled.ct import SinogramReconstruction
from ..methods.undersampled.mri import FourierReconstruction
from ..methods.undersampled.settings import Domain, FourierMethod, Pattern, Shift, SinogramMethod, Window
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
    residual: bool = False,
    weight: float | None = None,
    strength: float = 1.0,
    max_iter: int | None = None,
    tol: float | None = None,
    axes: str | None = None,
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
    residual
        Also return ``extras["residual"]``: the real part of the image of what is left unexplained.
    weight, strength
        The regularisation weight, by default chosen from the data, and a factor on it. Larger is smoother.
    max_iter, tol
        When to stop. ``tol=0`` runs exactly `max_iter` iterations.
    axes
        Such as "TRYX". Axes other than R, Z, Y and X are processed frame by frame.
    callback
        Receives each `Iterate`.

    Returns
    -------
    Result
        The magnitude, with the phase in radians in ``extras["phase"]``.

    Examples
    --------
    >>> import numpy as np
    >>> kspace = np.fft.fft2(np.pad(np.ones((20, 20)), 14), norm="ortho")
    >>> round(float(reconstruct_fourier(kspace, pattern="radial", lines=16).data[24, 24]), 1)
    1.0
    """
    if axes is None and np.iscomplexobj(kspace):
        axes = usual_axes(np.ndim(kspace))
    return call(FourierReconstruction(), locals())


def reconstruct_sinogram(
    sinogram: ArrayLike,
    angles: Sequence[float] | None = None,
    *,
    method: SinogramMethod = "tv",
    arc: float = 180.0,
    angle_axis: Literal["auto", "X", "Y"] = "auto",
    center: float | None = None,
    find_center: bool = False,
    circle: bool = True,
    nonnegative: bool = True,
    window: Window = "ramp",
    noise_level: float | None = None,
    degree: int = 2,
    operator: SecondDegree = "directional",
    form: HuberForm = "additive",
    corner: float | None = None,
    residual: bool = False,
    weight: float | None = None,
    strength: float = 1.0,
    max_iter: int | None = None,
    tol: float | None = None,
    axes: str | None = None,
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Reconstruct slices from parallel-beam projections.

    Parameters
    ----------
    sinogram
        Line integrals with one column for each angle, as ``skimage.transform.radon`` makes them; or a stack of these.
    angles, arc
        The angle of each projection in degrees, in any order; or else the arc that they cover evenly.
    method
        The prior, or the baseline "back-projection".
    angle_axis
        "Y" if each row is a projection.
    center, find_center
        The detector bin of the axis of rotation. By default it is ``bins // 2``, unless it is to be found.
    circle
        Return the disc that the detector sweeps, or else the square inside it, as scikit-image does.
    nonnegative
        Keep the result at or above zero.
    window
        The filter of "back-projection".
    noise_level
        The standard deviation of the sinogram's noise. By default it is estimated.
    degree, operator, form, corner
        The details of the prior, as in `deconvolve`.
    residual
        Also return ``extras["residual"]``: the sinogram minus the projections of the result.
    weight, strength
        The regularisation weight, by default chosen from the data, and a factor on it. Larger is smoother.
    max_iter, tol
        When to stop. ``tol=0`` runs exactly `max_iter` iterations.
    axes
        Axes other than Y and X are processed frame by frame. A stack of radiographs is "XZY".
    callback
        Receives each `Iterate`.

    Returns
    -------
    Result
        The slices, in the sinogram's units per detector bin.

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
