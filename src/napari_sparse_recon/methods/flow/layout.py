"""Which axes of a flow field make a frame, and what comes out of it."""

import math
from collections.abc import Mapping

import numpy as np

from ...core.axes import require_axes, trailing_axes
from ...core.method import Layout, Output
from .components import parse_components
from .measured import replaces_outliers
from .settings import FlowSettings

_MOST_AT_ONCE = 2**26
"""Values of an MRI series. A longer one goes frame by frame, so that it fits in memory."""


def guess_axes(shape: tuple[int, ...]) -> str:
    """The components are the first axis of length 2 or 3 that is first, in front of space, or last."""
    ndim = len(shape)
    first, before_volume, before_plane, last = 0, ndim - 4, ndim - 3, ndim - 1
    is_two_volumes = ndim == len("TCZYX") and shape[:2] == (2, 3)
    for place in (first, before_volume, before_plane, last):
        if place < 0 or shape[place] not in (2, 3) or (place == first and is_two_volumes):
            continue
        is_planar = (shape[place] == 2 or place == before_plane) and ndim <= len("CTYX")
        others = trailing_axes(ndim - 1, "TYX" if is_planar else "TZYX")
        return others[:place] + "C" + others[place:]
    return "C" + trailing_axes(ndim - 1, "TYX" if shape[0] == 1 else "TZYX")


def space_axes(sizes: Mapping[str, int]) -> str:
    """Two components make each plane of a stack a frame of its own."""
    return "ZYX" if "Z" in sizes and sizes.get("C") == 3 else "YX"


def layout_of(sizes: Mapping[str, int], settings: FlowSettings, arrays: Mapping[str, tuple[int, ...]]) -> Layout:
    _check(sizes, settings, arrays)
    count, space = sizes.get("C", 1), space_axes(sizes)
    # A vessel, and its wraps, show best over the whole series.
    is_mri = bool(settings.venc or settings.phase_range or settings.remove_background or "magnitude" in arrays)
    fits = math.prod(sizes.get(axis, 1) for axis in "CT" + space) <= _MOST_AT_ONCE
    is_series = "T" in sizes and (settings.along_time or count == 1 or (is_mri and fits))
    grid = "T" + space if is_series else space
    frame = "C" + grid if "C" in sizes else grid

    def output(axes: str, dtype: type = np.float32) -> Output:
        return Output(axes, tuple(sizes[axis] for axis in axes), dtype)

    def lying_over(shape: tuple[int, ...]) -> str:
        if len(shape) == len(sizes):
            return frame
        return grid if sizes.get("T") in shape[: -len(space)] else space

    outputs = {"data": output(frame)}
    if settings.divergence:
        outputs["divergence"] = output(grid)
    if settings.vorticity:
        outputs["vorticity"] = output("C" + grid if "Z" in space else grid)
    if "magnitude" in arrays:
        outputs["mask"] = output(grid, np.uint8)
    if replaces_outliers(settings, count, sizes["Z"] if "Z" in space else 1):
        outputs["replaced"] = output(grid, np.uint8)
    if count == 1:
        outputs["vessels"] = output(space, np.int32)
    notes = []
    if is_mri and "T" in sizes and not is_series:
        notes.append("the series is too large to take at once, so each frame is masked and unwrapped alone")
    aligned = {name: lying_over(shape) for name, shape in arrays.items()}
    return Layout(frame, outputs, aligned, notes=tuple(notes), has_table=count == 1)


def _check(sizes: Mapping[str, int], settings: FlowSettings, arrays: Mapping[str, tuple[int, ...]]) -> None:
    is_mri = settings.venc or "magnitude" in arrays
    count, space = sizes.get("C", 1 if is_mri else 0), space_axes(sizes)
    if not 1 <= count <= 3 or len(sizes) < 2 + ("C" in sizes):
        raise ValueError(
            "A flow field has the shape (components, *space), with 2 or 3 components along its C axis, or 1 through "
            f"the plane, but this one has the shape {tuple(sizes.values())} and the axes {''.join(sizes)}. A "
            "phase-contrast series needs no such axis if it has venc or a magnitude."
        )
    require_axes(
        "TYX" if settings.along_time else "YX", "".join(sizes), "along_time" if settings.along_time else "Flow"
    )
    parse_components(settings.components, count)
    if isinstance(settings.spacing, tuple) and len(settings.spacing) not in (len(space), 2 + ("Z" in sizes)):
        raise ValueError(f"spacing must have one number for each of {space}, not {len(settings.spacing)}.")
    if isinstance(settings.venc, tuple) and len(settings.venc) != count:
        raise ValueError(f"venc must be one number, or one for each of the {count} components.")
    needs_vectors = {
        "divergence": settings.divergence,
        "vorticity": settings.vorticity,
        f"The method {settings.method}": settings.method in ("curl-div", "divfree-wavelet", "leray"),
    }
    for name, is_asked in needs_vectors.items():
        if is_asked and count == 1:
            raise ValueError(f"{name} needs the components within the plane, but this field has only that through it.")
