"""This module makes a flow field from vectors that are listed with their positions.

Programs mark missing vectors, and those that lie in a wall, in opposite ways."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from ...core.calibration import even_step, microns, seconds
from ...core.messages import Remark
from .. import messages
from ..faults import FormatError
from .field import COPIES, NO_THIRD_COMPONENT, FlowField, ReadingBudget, find_grid

_LARGEST_CODE = 9
"""A column with larger numbers is a field of bits, whose meaning differs from program to program."""


@dataclass(eq=False)
class VectorFlags:
    """These masks say which listed vectors are missing, and which lie in a wall."""

    missing: np.ndarray
    walls: np.ndarray
    are_stated: bool = False
    """This says whether a column says which vectors count."""
    notes: list[str] = field(default_factory=list)
    warnings: list[Remark] = field(default_factory=list)


def read_marks(columns: Mapping[str, np.ndarray], blank: np.ndarray) -> VectorFlags:
    """Return what the columns of flags say. `blank` is where a vector is zero or NaN."""
    marks = VectorFlags(np.zeros_like(blank), np.zeros_like(blank))
    if "type" in columns:  # PIVlab: 0 is masked, 1 measured, 2 rejected and perhaps interpolated
        marks.walls, marks.missing = columns["type"] == 0, columns["type"] == 2
    if "chc" in columns:  # Insight: positive codes are valid
        marks.missing |= ~(columns["chc"] > 0)
    if "missing" in columns:
        marks.missing |= columns["missing"] != 0
    marks.are_stated = bool({"type", "chc", "missing"} & set(columns))
    for role in ("flags", "mask"):
        if role not in columns:
            continue
        values = np.nan_to_num(columns[role])
        if np.abs(values).max() > _LARGEST_CODE:
            marks.notes.append(f"its {role} are a field of bits, and were not used")
            continue
        # OpenPIV called its invalid vectors "mask" until it gave them "flags" and kept "mask" for walls.
        is_wall, marked = role == "mask" and "flags" in columns, values != 0
        if zero_is_bad(values, blank):
            marks.notes.append(f"in its {role}, 0 is taken for no vector")
            is_wall, marked = role == "mask", ~marked
        elif marked.mean() > 0.5 and not blank[marked].all():
            marks.warnings.append(messages.MOSTLY_FLAGGED(column=role, share=marked.mean()))
        (marks.walls if is_wall else marks.missing)[marked] = True
        marks.are_stated = True
    return marks


def zero_is_bad(codes: np.ndarray, blank: np.ndarray) -> bool:
    """Return whether the vectors that are marked 0, if there are any, are blank, and the others are not."""
    return bool(blank[codes == 0].all() and not blank[codes != 0].all())


_NO_VECTOR = 9.9e9
"""This is Insight's mark."""
_MEASURED = 20
"""Among so many different values, a vector of exactly zero was not measured but set."""
_ALONE = 1.5 / 9
"""A marked vector with no marked neighbour makes up less than this share of the nine around it."""


@dataclass(eq=False)
class VectorListing:
    """This holds the columns of a list of vectors, and the conventions of the program that wrote it."""

    columns: dict[str, np.ndarray]
    """The columns are keyed by role, as `names.find_roles` has them."""
    units: dict[str, str] = field(default_factory=dict)
    y_runs_down: bool = False
    x_runs_left: bool = False
    missing_are_walls: bool = False
    """One mark serves for masked vectors and for rejected ones, which stand alone."""
    zeros_are_blank: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[Remark] = field(default_factory=list)


def field_from_listing(listing: VectorListing, allowance: ReadingBudget) -> FlowField:
    if "w" in listing.columns and np.isnan(listing.columns["w"]).all():
        del listing.columns["w"]
        listing.notes.append(NO_THIRD_COMPONENT)
    values, units = _facing_the_plane(listing), listing.units
    if not listing.y_runs_down:
        values["y"], values["v"] = 0 - values["y"], 0 - values["v"]
    if listing.x_runs_left:
        values["x"], values["u"] = 0 - values["x"], 0 - values["u"]
        listing.notes.append("x is taken to run to the left")
    listing.notes.append(f"y is taken to run {'down the image' if listing.y_runs_down else 'upward'}")
    axes = "".join(axis for axis in "tz" if axis in values and np.ptp(values[axis]) != 0) + "yx"
    factors = [microns(1, units.get(axis)) for axis in axes if axis != "t"]
    for axis, factor in zip(axes.lstrip("t"), factors, strict=True):
        values[axis] = values[axis] * (factor if factor and all(factors) else 1)
    interval = None
    if "t" in axes:
        times, values["t"] = np.unique(values["t"], return_inverse=True)
        interval = seconds(even_step(times.tolist()), units.get("t"))
    grid = find_grid([values[axis] for axis in axes], axes)
    if min(grid.shape[-2:]) < 2:
        raise FormatError("its x and y positions do not span a plane.")

    vectors = np.stack([values[component] for component in "wvu" if component in values])
    allowance.spend(COPIES * 4 * len(vectors) * math.prod(grid.shape))
    unusable, zero = ~(np.abs(vectors) < _NO_VECTOR).all(0), ~vectors.any(0)
    marks = read_marks(values, unusable | zero)
    data = np.stack([grid.spread(np.where(unusable | marks.missing, np.nan, component)) for component in vectors])
    walls = grid.spread(marks.walls, 0) > 0
    if zero.any() and (listing.zeros_are_blank or (not marks.are_stated and len(np.unique(vectors)) > _MEASURED)):
        # DaVis, among others, writes zeros for masked and for rejected vectors alike.
        data[:, ~data.any(0)] = np.nan
        present, space = ~np.isnan(data).any(0), range("t" in axes, len(axes))
        walls |= ~ndimage.binary_fill_holes(present, axes=tuple(space))
        listing.notes.append("zero vectors are taken for walls where they reach the edge, and elsewhere for gaps")
    if listing.missing_are_walls:
        marked = grid.spread(marks.missing, 0)
        walls |= (marked > 0) & (ndimage.uniform_filter(marked, 3, mode="constant", axes=(-2, -1)) > _ALONE)
    data[:, walls] = 0
    in_space = slice("t" in axes, None)
    return FlowField(
        data,
        "C" + axes.upper(),
        grid.spacing[in_space],
        grid.origin[in_space],
        ~walls,
        "µm" if all(factors) else "",
        units.get("u", ""),
        frame_interval=interval,
        notes=(*listing.notes, *marks.notes),
        warnings=(*listing.warnings, *marks.warnings),
    )


def _facing_the_plane(listing: VectorListing) -> dict[str, np.ndarray]:
    """Return the columns, renamed if they are a cut at one x or one y, so that z runs up the screen."""
    values = dict(listing.columns)
    if not {"z", "w"} <= set(values) or not np.ptp(values["z"]):
        return values
    x, y, z, u, v, w = (values[role] for role in "xyzuvw")
    if not np.ptp(x):
        listing.notes.append("it is a plane at one x, shown with y to the right and z as its y")
        return values | dict(zip("xyzuvw", (y, z, x, v, w, u), strict=True))
    if not np.ptp(y):
        listing.notes.append("it is a plane at one y, shown with z as its y")
        return values | dict(zip("xyzuvw", (x, z, y, u, w, 0 - v), strict=True))
    return values
