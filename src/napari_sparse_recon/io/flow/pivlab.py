"""This module follows PIVlab's conventions, and reads its export to MATLAB."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from .. import messages
from ..faults import FormatError
from .containers import Variable
from .listed import VectorListing

_UV_FACTOR = r"conversion factor uv \([^()]*\): *(-?)"


def orient(listing: VectorListing, header: Sequence[str] = ()) -> None:
    """Set the directions of x and y, which PIVlab's calibration may have turned.

    Its text lists the image's columns from the left, each from the top. Its Tecplot export is sorted by y afterwards,
    which keeps the direction of x and loses that of y.
    """
    x, y = listing.columns["x"], listing.columns["y"]
    down = _steps_within(y, x)
    across = _steps_within(x, y) if down is None else np.diff(x[np.diff(x, prepend=np.nan) != 0])
    factor = next(filter(None, (re.search(_UV_FACTOR, line) for line in header)), None)
    listing.x_runs_left = bool(factor[1] if factor else across is not None and 2 * np.sum(across < 0) > across.size)
    listing.y_runs_down = down is None or bool(down[0] > 0)
    if down is None:
        listing.warnings.append(messages.PIVLAB_ORDER())


def is_in_pivlab_order(x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether the grid is listed column by column with y rising, as PIVlab lists it unless y was turned."""
    down = _steps_within(y, x)
    return down is not None and bool(down[0] > 0)


def _steps_within(running: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    """Return the steps of one coordinate, if the grid is listed in lines along it that all run the same way."""
    steps = np.diff(running)[np.diff(fixed) == 0]
    return steps if steps.size > len(running) / 3 and ((steps > 0).all() or (steps < 0).all()) else None


def is_pivlab(arrays: Mapping[str, Variable]) -> bool:
    return {"x", "y"} <= set(arrays) and any(
        {f"u{kind}", f"typevector{kind}"} <= set(arrays) for kind in ("_original", "")
    )


def pivlab_listing(arrays: Mapping[str, Variable]) -> VectorListing:
    """List each frame as it was validated, or else as it was measured; never as it was smoothed."""

    def frames(name: str) -> list[np.ndarray]:
        values = np.asarray(arrays[name].values) if name in arrays else np.empty(0, object)
        return [np.asarray(frame, float) for frame in (values.ravel() if values.dtype == object else [values])]

    names = {"u": "u", "v": "v", "w": "w", "type": "typevector"}
    kinds = [{role: frames(name + kind) for role, name in names.items()} for kind in ("_filtered", "_original", "")]
    parts = []
    for t, (x, y) in enumerate(zip(frames("x"), frames("y"), strict=True)):
        for kind in kinds:
            found = {role: each[t] for role, each in kind.items() if t < len(each) and each[t].shape == x.shape}
            if x.size and {"u", "v", "type"} <= set(found):
                parts.append(
                    {role: array.ravel("F") for role, array in {"x": x, "y": y, "t": 0 * x + t, **found}.items()}
                )
                break
    if not parts:
        raise FormatError("none of its frames has been analysed.")
    roles = set.intersection(*map(set, parts))
    listing = VectorListing({role: np.concatenate([part[role] for part in parts]) for role in roles})
    orient(listing)
    if (
        "units" in arrays
        and len(units := re.findall(r"\[(.*?)\]", "".join(np.ravel(arrays["units"].values).astype(str)))) == 2
    ):
        listing.units = {"x": units[0], "y": units[0], "u": units[1]}
    if skipped := len(frames("x")) - len(parts):
        listing.warnings.append(messages.FRAMES_NOT_ANALYSED(count=skipped))
    return listing
