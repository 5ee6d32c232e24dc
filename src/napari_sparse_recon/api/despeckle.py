"""This module defines `despeckle`."""

from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from ..core.result import Iterate, Result
from ..methods.despeckle.method import Despeckling
from ..methods.despeckle.settings import DespeckleMethod
from ..methods.oct.settings import DepthAxis, Domain
from .call import call


def despeckle(
    scan: ArrayLike,
    *,
    method: DespeckleMethod = "grouped-elrpsd",
    domain: Domain = "auto",
    neighbors: int = 0,
    depth_axis: DepthAxis = "Y",
    residual: bool = False,
    mark_lost: bool = False,
    restored: bool = False,
    flatten: bool = True,
    rank_threshold: float | None = None,
    sparse_threshold: float | None = None,
    nonconvexity: float | None = None,
    admm_penalty: float | None = None,
    radius: int | None = None,
    weight: float | None = None,
    strength: float = 1.0,
    max_iter: int | None = None,
    tol: float | None = None,
    axes: str | None = None,
    channels: Sequence[int] | None = None,
    device: str = "auto",
    callback: Callable[[Iterate], object] | None = None,
) -> Result:
    """Remove speckle from OCT B-scans. This is a research tool, not a medical device.

    Parameters
    ----------
    scan
        A B-scan, or a stack of them. A last axis of length 3 or 4 is taken as the colours of a grey picture.
    method
        "grouped-elrpsd" splits the scan into a low-rank part, over groups of similar patches, and a sparse term that
        keeps small lesions. "elrpsd" takes the low-rank part of the whole scan instead. "elrpsd-published" is the
        algorithm of Kopriva, Shi and Chen (2016) with their values. "median" and "bilateral" are for comparison.
    domain
        Whether the values are logarithmic or linear. By default this is recognised from the speckle.
    neighbors
        In a stack, also use this many B-scans on each side, after correcting the motion between them.
    depth_axis
        The axis along which the beam travels. B-scans are YX planes, or ZX planes if it is "Z".
    residual
        Also return ``extras["residual"]``: the input minus the result.
    mark_lost
        Also return ``extras["lost"]``, which is 1 where what was removed holds structure.
    restored
        Also return ``extras["restored"]``: what was given back to the low-rank part, such as spots and thin bands.
    flatten
        For "elrpsd": level the layers before decomposing.
    rank_threshold, sparse_threshold, nonconvexity, admm_penalty
        The paper's λ, τ, a·λ and β, for a log scan that spans 0 to 1. For "elrpsd", λ and τ follow the measured
        speckle by default, and giving β runs the published iteration.
    radius
        For "median" and "bilateral": the reach of the window in pixels.
    weight, strength
        How much to smooth, where 1 suits the measured speckle, and a factor on it.
    max_iter, tol
        When the two whole-scan methods stop; the others take one pass. ``tol=0`` runs exactly `max_iter` iterations.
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
        Grey scans on the input's scale, with the same local means. Constant borders are left as they are.

    Examples
    --------
    >>> import numpy as np
    >>> scan = np.random.default_rng(0).exponential(100, (96, 128))
    >>> result = despeckle(scan)
    >>> result.recipe["settings"]["domain"], bool(result.data.std() < scan.std() / 5)
    ('linear', True)
    """
    return call(Despeckling(), locals())
