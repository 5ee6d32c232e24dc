"""A field stop in the image. Its edge moves with the slope of the phase there, and so gives the boundary condition."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import linalg

from ...numerics.binning import whole_blocks
from ...numerics.holes import fill_holes
from ...numerics.transforms import Basis, resample

_DARK = 0.25
"""A surround is darker than this share of the lit field in every plane."""
_COARSE = 4
_LEAST_LEAK = 1.0
"""Pixels. Light spills at least this far over a real stop's edge, and not over that of a fill."""
_SAMPLES = 160
"""Along the longer side: the boundary's effect is smooth."""
_LEAST_CONDUCTANCE = 1e-3
"""Of the lit field's intensity. It keeps the transport solvable in the dark."""
_LIT = 90
"""The percentile that stands for the lit field."""
_CUT_MARGIN = 1.5
"""Coarse pixels that are given up beside an edge that software cut."""
_FEWEST_SAMPLES = 8
"""Along the shorter side."""


@dataclass(frozen=True, eq=False)
class Surround:
    field: np.ndarray
    """All but the dark surround and the fringes that its edge casts inwards."""
    reached: np.ndarray | None
    """The lit area and as far beyond as its light may go; None if software, not a stop, cut the image."""


def find_surround(stack: np.ndarray, reach: float) -> Surround | None:
    """A dark border, whose fringes `reach` this many pixels."""
    brightest = np.nan_to_num(np.fmax.reduce(stack[:, ::_COARSE, ::_COARSE]))
    lit_level = np.percentile(brightest, _LIT)
    dark = brightest < _DARK * lit_level
    at_border = ndimage.grey_opening(dark, 3)  # a speck of dust is no aperture
    at_border[1:-1, 1:-1] = False
    if lit_level <= 0 or not at_border.any():
        return None
    dark = ndimage.binary_propagation(at_border, mask=dark)
    inwards, outwards = (_fine(ndimage.distance_transform_edt(side), stack.shape[1:]) for side in (~dark, dark))
    rim = stack[:, (inwards < 2 * _COARSE) & (outwards < 2 * _COARSE)]
    spilt = np.count_nonzero((rim > np.fmin.reduce(rim, 1)[:, None]) & (rim < _DARK * lit_level), 1).max()
    if spilt / rim.shape[1] * 3 * _COARSE < _LEAST_LEAK:
        return Surround(inwards > _CUT_MARGIN * _COARSE, None)
    # However long the fringes, keep most of the field.
    return Surround(inwards > min(reach + _COARSE, inwards.max() / 4), outwards < reach + 2 * _COARSE)


def _fine(distance: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    blocky = (_COARSE * distance).astype(np.float32).repeat(_COARSE, 0).repeat(_COARSE, 1)
    return ndimage.uniform_filter(blocky, _COARSE)[: shape[0], : shape[1]]


def coarsened(planes: np.ndarray) -> np.ndarray:
    """On the grid on which the boundary condition is worked out. The few pixels left over are spread across it."""
    side = min(max(planes.shape[-2:]) // _SAMPLES + 1, min(planes.shape[-2:]) // _FEWEST_SAMPLES)
    return whole_blocks(planes, max(1, side))


def missed_phase(whole: np.ndarray, contrast: np.ndarray, field: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """The smooth phase that the contrast inside the field leaves out, on the `coarsened` grid.

    `whole` holds the intensities on that grid, stop and all. By each plane, light has moved sideways by its `travel`
    times the phase's gradient, in pixels. The transport of intensity, ∂I/∂travel = −∇·(I∇φ), is solved once with the
    stop's edge and once for the contrast alone.
    """
    side = round(contrast.shape[-1] // whole.shape[-1])
    # A line through the planes gives the image in focus and its rate of change.
    intercept, slope = np.linalg.pinv(np.vander(travel / side**2, 2, increasing=True))
    in_focus, rate = np.tensordot(intercept, whole, 1), np.tensordot(slope, whole, 1)
    inside = coarsened(field.astype(np.float32)) > 0.5
    level = np.median(in_focus[inside])
    with_edge = _solve_transport(np.maximum(in_focus / level, _LEAST_CONDUCTANCE), rate / level)
    basis = Basis(inside.shape, periodic=False)
    without = basis.inverse(basis.over_laplacian(basis.forward(np.tensordot(slope, coarsened(contrast), 1))))
    trusted = inside | (ndimage.binary_dilation(inside) & (ndimage.minimum_filter(in_focus, 3) > 2 * _DARK * level))
    missed = fill_holes(np.where(trusted, with_edge - without, np.nan))
    for _ in range(3):
        missed = np.where(trusted, missed, ndimage.gaussian_filter(missed, 2))
    covered = resample(missed.astype(np.float32), (side * len(missed), side * missed.shape[1]), periodic=False)
    left_over = [(0, size - part) for size, part in zip(field.shape, covered.shape, strict=True)]
    return np.pad(covered, left_over, "edge")


def _solve_transport(intensity: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """φ with −∇·(I∇φ) = rate, and no light through the frame."""
    rows, columns = intensity.shape
    steps = [sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)) for size in (rows, columns)]
    gradient = sparse.vstack(
        [sparse.kron(steps[0], sparse.eye_array(columns)), sparse.kron(sparse.eye_array(rows), steps[1])]
    )
    between = np.concatenate([(intensity[1:] + intensity[:-1]).ravel(), (intensity[:, 1:] + intensity[:, :-1]).ravel()])
    system = gradient.T @ sparse.diags_array(between / 2) @ gradient + 1e-10 * sparse.eye_array(intensity.size)
    balanced = rate - intensity * rate.sum() / intensity.sum()  # a change of the total is the lamp's
    return linalg.spsolve(system.tocsc(), balanced.ravel(), "MMD_AT_PLUS_A").reshape(intensity.shape)
