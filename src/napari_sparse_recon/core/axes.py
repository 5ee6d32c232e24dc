"""Axes are named by a string with one capital letter each.

T is time, C channel, Z, Y and X space, and S the colour samples of an RGB image. Any other letter is an axis with
no meaning of its own, such as stage position.
"""

from collections.abc import Sequence
from typing import Any

_UNNAMED = "PQRUVWABDEFGHIJKLMNO"
_NAMES = {
    "T": ("t", "time", "times", "timepoint", "frame", "frames"),
    "C": ("c", "ch", "channel", "channels", "component"),
    "Z": ("z", "depth", "plane", "planes", "slice", "slices"),
    "Y": ("y", "row", "rows"),
    "X": ("x", "col", "cols", "column", "columns"),
    "S": ("s", "rgb", "rgba"),
    "P": ("p", "position", "scene", "well"),
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}


def trailing_axes(ndim: int, usual: str) -> str:
    """Return the last `ndim` letters of `usual`, led by meaningless ones if it has too few."""
    if ndim > len(usual) + len(_UNNAMED):
        raise ValueError(f"The input has {ndim} axes, which is too many to name.")
    spare = "".join(letter for letter in _UNNAMED if letter not in usual)
    return spare[: max(0, ndim - len(usual))] + usual[max(0, len(usual) - ndim) :]


def usual_axes(ndim: int) -> str:
    """Return what an image with no other information is taken to be."""
    return trailing_axes(ndim, "TCZYX" if ndim > 4 else "TZYX")


def picture_axes(shape: tuple[int, ...]) -> str:
    """Return the usual axes, except that a last axis of 3 or 4 holds the colour samples of a picture."""
    if len(shape) > 2 and shape[-1] in (3, 4):
        return usual_axes(len(shape) - 1) + "S"
    return usual_axes(len(shape))


def letter_of(name: Any) -> str | None:
    """Return the axis that a name such as "time" stands for, if it is a usual one."""
    return _LETTERS.get(str(name).lower())


def dimension_names(array: Any) -> Sequence[Any]:
    """Return the names that an array gives its dimensions, as xarray's and Zarr's can."""
    names = getattr(array, "dims", None) or getattr(getattr(array, "metadata", None), "dimension_names", None)
    return names if isinstance(names, tuple) else ()


def named_axes(names: Sequence[Any], guess: str) -> str | None:
    """Return the axes that these names stand for, or None if they tell nothing.

    A name that is not known keeps its letter in the `guess`, unless another has claimed that.
    """
    known = [letter_of(name) for name in names]
    if not any(known) or len(known) != len(guess):
        return None
    axes = ""
    for letter, guessed in zip(known, guess, strict=True):
        free = (other for other in (guessed, *_UNNAMED) if other not in known and other not in axes)
        axes += letter if letter and letter not in axes else next(free)
    return axes


def check_axes(axes: str, shape: tuple[int, ...]) -> str:
    """Return `axes` in capitals, if it names each axis of `shape` once."""
    if not (isinstance(axes, str) and axes.isascii() and axes.isalpha() and len(set(axes.upper())) == len(axes)):
        raise ValueError(f"axes must be distinct letters such as 'TZYX', not {axes!r}.")
    if len(axes) != len(shape):
        raise ValueError(f"axes {axes!r} names {len(axes)} axes, but the input of shape {shape} has {len(shape)}.")
    return axes.upper()


def require_axes(needed: str, axes: str, purpose: str) -> None:
    """Refuse an input that lacks one of the `needed` axes."""
    if absent := [letter for letter in needed if letter not in axes]:
        raise ValueError(f"{purpose} needs the axes {needed}, but the input's axes {axes} have no {absent[0]}.")
