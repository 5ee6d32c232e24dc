"""This module finds what the title of a column, or the name of an array, stands for."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..faults import FormatError

_UNIT = re.compile(
    r"[\[(](?![0-2ijkxyz][\])])([^\[\]()]*+)[\])]\s*+$|[\s_]((?:[µμumcn]?m|pixels?|px)(?:/[^\W_]++)?)\s*+$",
    re.IGNORECASE,
)
_ROLES = {
    **{name: name for name in (*"txyzuvw", "mask", "flags", "chc")},
    **dict.fromkeys(("time", "solutiontime"), "t"),
    **dict.fromkeys(("isvalid", "valid"), "chc"),
    **dict.fromkeys(("vectortype", "typevector"), "type"),
    "flag": "flags",
    "isnan": "missing",
}
_POSITION = r"pos|position|points?|coords?|coordinates?"
_VELOCITIES = (r"[uv]|vel|velocity|(velocity)?component", r"d|disp|displacement", r"u(?!nc)\w+|\w*(?<!le)vel\w*")
"""The likeliest comes first. The last is for such names as OpenFOAM's UMean."""
_AXES = {"x": 0, "y": 1, "z": 2, "0": 0, "1": 1, "2": 2, "i": 0, "j": 1, "k": 2, "u": 0, "v": 1, "w": 2}


class TitledColumn(NamedTuple):
    """This is a column or an array that was found by its title."""

    place: int
    """This is its index among the titles."""
    unit: str = ""


def find_roles(titles: Sequence[str]) -> dict[str, TitledColumn]:
    """Return the titles by role: the positions x, y, z and t, the components u, v and w, and the kinds of mark on a
    vector.
    """
    plain: dict[str, list[TitledColumn]] = {}
    families: dict[str, dict[int, TitledColumn]] = {}
    for place, title in enumerate(titles):
        unit = _UNIT.search(title)
        name = re.sub(r"[^a-z0-9]", "", (title[: unit.start()] if unit else title).lower())
        named = TitledColumn(place, (unit[1] or unit[2] or "").strip().lower() if unit else "")
        if name in _ROLES:
            plain.setdefault(_ROLES[name], []).append(named)
        elif name:
            for stem, letter in {(name[:-1], name[-1]), (name[1:], name[0])}:
                if letter in _AXES:
                    families.setdefault(stem, {}).setdefault(_AXES[letter], named)
    if set("uv") <= set(plain) and (twice := next((role for role in "xyzuvw" if len(plain.get(role, ())) > 1), None)):
        raise FormatError(f"it has several columns called {twice}: keep one of each.")
    roles = {role: found[0] for role, found in plain.items()}
    families = {stem: family for stem, family in families.items() if {0, 1} <= set(family)}
    for letters, patterns in (("xyz", (_POSITION,)), ("uvw", _VELOCITIES)):
        for pattern in patterns:
            stems = [stem for stem in families if re.fullmatch(pattern, stem)]
            if set(letters[:2]) <= set(roles) or not stems:
                continue
            if len(stems) > 1:
                listed = " and ".join(titles[families[stem][0].place].strip() for stem in stems)
                raise FormatError(
                    f"it is unclear which of {listed} is meant: call the right ones {', '.join(letters)}."
                )
            roles |= {letters[axis]: named for axis, named in families[stems[0]].items()}
    return roles
