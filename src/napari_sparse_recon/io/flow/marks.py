"""This module finds which listed vectors are missing, and which lie in a wall. Programs mark them in opposite ways."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...core.messages import Remark
from .. import messages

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
