"""This module defines `super_resolve`."""

from collections.abc import Callable, Sequence
from os import PathLike

from numpy.typing import ArrayLike

from ..core.result import Iterate, Result
from ..methods.oct.settings import DepthAxis, Domain
from ..methods.superres.dictionary import read_dictionary
from ..methods.superres.method import SuperResolution
from ..methods.superres.settings import AScans, Solver, SuperresMethod
from .call import call


def super_resolve(
    scan: ArrayLike,
    *,
    factor: int | tuple[int, int] = 2,
    method: SuperresMethod = "cauchy",
    neighbors: int = 0,
    gamma: float | None = None,
    blur: float | tuple[float, float] | None = None,
    a_scans: AScans = "auto",
    dictionary: ArrayLike | str | PathLike[str] | None = None,
    solver: Solver = "auto",
    domain: Domain = "auto",
    depth_axis: DepthAxis = "Y",
    residual: bool = False,
    mark_lost: bool = False,
    weight: float | None = None,
    strength: float = 1.0,
    max_iter: int | None = None,
    tol: float | None = None,
    axes: str | None = None,
    channels: Sequence[int] | None = None,
    device: str = "auto",
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Reconstruct OCT B-scans on a finer grid, without their speckle. This is a research tool, not a medical device.

    Parameters
    ----------
    scan
        A B-scan, or a stack of them. A last axis of length 3 or 4 is taken as the colours of a grey picture.
    factor
        From 1 to 4, or a pair for depth and width.
    method
        "cauchy" follows the layers between the samples, and codes the detail that they leave under the space-variant
        Cauchy prior of Achim, Calatroni, Morigi and Scrivanti. "cauchy-published" is their algorithm by itself. "l1"
        and "mcp" use other priors, "despeckle-bicubic" despeckles and interpolates, and "bicubic" only interpolates.
    neighbors
        In a stack, also use this many B-scans on each side, registered to a fraction of a pixel. Every B-scan gets a
        result. "cauchy-published" and "bicubic" use one B-scan at a time.
    gamma
        One γ up to 1 for the whole scan, in place of the γ-map. Smaller is smoother.
    blur
        The σ of the optical blur in input pixels, or a pair. By default it follows from the speckle's grain.
    a_scans
        Whether the missing A-scans were "skipped", or "averaged" into the others. By default the speckle tells.
    dictionary
        A saved dictionary's path, or atoms with a shape such as (600, 16, 16) or (256, 600). By default the built-in
        one, which was learned from simulated retinas.
    solver
        For the Cauchy prior. The two BFGS solvers minimise the same objective as "batched", patch by patch and far
        slower. "cauchy-published" uses "nnc-bfgs" by default, and "cauchy" uses "batched".
    domain
        Whether the values are logarithmic or linear. By default this is recognised from the speckle.
    depth_axis
        The axis along which the beam travels. B-scans are YX planes, or ZX planes if it is "Z".
    residual
        Also return ``extras["residual"]``: the input minus the result as blurred and sampled again.
    mark_lost
        Also return ``extras["lost"]``, which is 1 where that residual holds structure.
    weight, strength
        The weight of the prior, where 1 suits the measured speckle, and a factor on it. Larger is smoother.
    max_iter, tol
        When to stop. ``tol=0`` runs exactly `max_iter` iterations.
    axes
        Such as "TZYX". Neighbours are taken along the last axis that is neither a channel nor part of a B-scan.
    channels
        Which channels along C to work on, counted from 0. The others are passed through unchanged.
    device
        As for `deconvolve`, but this method runs on the CPU whichever is named.
    callback
        Receives each `Iterate`.

    Returns
    -------
    Result
        Grey scans on the input's scale that cover the same extent. ``extras["gamma"]`` is the γ-map, on the input's
        grid, which is high where the data held detail. The two bicubic methods have none.

    Examples
    --------
    >>> import numpy as np
    >>> scan = np.random.default_rng(0).normal(100, 10, (40, 50))
    >>> result = super_resolve(scan, factor=(2, 4))
    >>> result.data.shape, result.extras["gamma"].shape
    ((80, 200), (40, 50))
    """
    if isinstance(dictionary, str | PathLike):
        dictionary = read_dictionary(dictionary)
    return call(SuperResolution(), locals())
