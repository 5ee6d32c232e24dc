"""This module defines `retrieve_phase`."""

from collections.abc import Callable, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from ..core.result import Iterate, Result
from ..core.settings import Boundary
from ..methods.phase.method import PhaseRetrieval
from ..methods.phase.settings import PhaseMethod
from .call import call


def retrieve_phase(
    stack: ArrayLike,
    *,
    wavelength: float,
    pixel_size: float,
    z: Sequence[float] | None = None,
    z_step: float | None = None,
    method: PhaseMethod = "transfer-tv",
    na: float | None = None,
    na_illumination: float | None = None,
    medium_index: float = 1.0,
    focus: float | None = None,
    sign: Literal["auto", "keep", "flip"] = "auto",
    offset: float | None = None,
    gamma: float | None = None,
    is_picture: bool = False,
    dark_frame: ArrayLike | None = None,
    empty_field: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    correct_drift: bool | None = None,
    remove_tilt: bool = True,
    refine: Literal["auto", "always", "never"] = "auto",
    skip_outliers: bool = True,
    data_weights: bool = False,
    residual: bool = False,
    absorption: bool = False,
    optical_path: bool = False,
    weight: float | None = None,
    strength: float = 1.0,
    boundary: Boundary = "open",
    max_iter: int | None = None,
    tol: float | None = None,
    axes: str | None = None,
    device: str = "auto",
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Recover the phase of a transparent specimen from bright-field images at several focus positions.

    Parameters
    ----------
    stack
        Two or more intensity images along Z, in any order.
    wavelength, pixel_size
        In µm.
    z, z_step
        The position of each plane in µm, increasing in the direction that the light travels; or their even spacing.
    method
        "transfer-tv" fits all planes with wave optics. The others are the transport-of-intensity methods of Bostan's
        thesis.
    na, na_illumination, medium_index
        Numerical apertures of the objective and the condenser, and the index of the immersion medium. By default the
        condenser's is fitted to the images; 0 is coherent light.
    focus
        The z that is in focus, in µm. By default it is fitted to the images, in each frame of a series.
    sign
        "flip" inverts the phase. "auto" trusts `z`, and with `z_step` alone puts the specimen above the background.
    offset, dark_frame
        What the camera reads with no light, as a number or as an image. By default only an offset so large that the
        data reveal it is subtracted.
    gamma, is_picture
        The light is this power of the stored values, such as 2.2; `offset` applies once that is undone. A stack that is
        known to come from JPEG or PNG pictures is warned of if it has no `gamma`.
    empty_field, mask
        The same field with no specimen, and the pixels that are lit.
    correct_drift, remove_tilt
        Undo sideways drift between planes, by default if they then fit better;
        subtract a plane fitted to the background.
    refine
        Whether to go on from the linear model to full wave propagation.
    skip_outliers
        Leave out the samples, lines and planes that the other data contradict. The notes say which.
    data_weights
        Also return ``extras["data_weights"]``: 1 where the input was used, and 0 where it was left out.
    residual
        Also return ``extras["residual"]``: what the model leaves unexplained, as a fraction of the background.
    absorption, optical_path
        Also return ``extras["absorption"]``, the share of the light that is absorbed, and ``extras["optical_path"]``,
        the phase as a length in nm.
    weight, strength
        The regularisation weight, by default chosen from the data, and a factor on it. Larger is smoother.
    boundary
        "periodic" wraps the edges around.
    max_iter, tol
        When to stop. ``tol=0`` runs exactly `max_iter` iterations.
    axes
        Such as "TZYX". Axes other than Z, Y and X are processed frame by frame.
    device
        Where to solve: "auto", "cpu", "cuda" (every NVIDIA or AMD GPU), "cuda:1", "mps" (Apple's) or "torch-cpu".
    callback
        Receives each `Iterate`.

    Returns
    -------
    Result
        The phase in radians, with the background at zero. Denser or thicker parts are positive.

    Examples
    --------
    >>> import numpy as np
    >>> stack = np.random.default_rng(0).poisson(1000, (3, 64, 64))
    >>> retrieve_phase(stack, z=[-2, 0, 2], wavelength=0.55, pixel_size=0.2).data.shape
    (64, 64)
    """
    return call(PhaseRetrieval(), locals())
