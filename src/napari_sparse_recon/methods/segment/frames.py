"""Which axes segmentation takes at once, and how far apart the pixels are along them."""

from collections.abc import Mapping

from ...core.axes import require_axes
from ..oct.scan import scan_axes
from .settings import SegmentSettings
from .table import Measuring


def space_axes(sizes: Mapping[str, int], settings: SegmentSettings) -> str:
    """Of one frame. Those of a B-scan have depth first."""
    if settings.method == "retina":
        return scan_axes(sizes, settings.depth_axis)[0]
    require_axes("YX", "".join(sizes), "Segmentation")
    return "ZYX" if sizes.get("Z", 1) > 1 else "YX"


def slow_axis(sizes: Mapping[str, int], settings: SegmentSettings) -> str | None:
    """The axis that counts the B-scans of a retinal volume."""
    if settings.method != "retina":
        return None
    return next((axis for axis in "ZY" if sizes.get(axis, 1) > 1 and axis not in space_axes(sizes, settings)), None)


def check_spacing(space: str, has_z: bool, settings: SegmentSettings) -> None:
    if isinstance(settings.spacing, tuple) and len(settings.spacing) not in (len(space), 2 + has_z):
        raise ValueError(f"spacing must have one number for each of {space}, not {len(settings.spacing)}.")


def lacks_z_step(space: str, settings: SegmentSettings) -> bool:
    """As a stack does whose file gives only the pixel size."""
    return space == "ZYX" and isinstance(settings.spacing, tuple) and len(settings.spacing) == 2


def steps_along(frame: str, settings: SegmentSettings) -> dict[str, float]:
    """In the order of the space axes of `frame`, which `spacing` lists as Z, Y, X."""
    space, spacing = [axis for axis in frame if axis in "ZYX"], settings.spacing
    if not isinstance(spacing, tuple) or len(space) == 3:
        return dict(zip(space, settings.steps(len(space)), strict=True))
    listed = "ZYX" if len(spacing) == 3 else sorted(space, reverse=True)
    return {axis: spacing[listed.index(axis)] for axis in space}


def map_steps(sizes: Mapping[str, int], settings: SegmentSettings) -> tuple[float, float] | None:
    """Between the B-scans of a volume and between their columns, if both are known."""
    slow = slow_axis(sizes, settings)
    if not (slow and isinstance(settings.spacing, tuple) and len(settings.spacing) == 3):
        return None
    steps = steps_along("ZYX", settings)
    return steps[slow], steps[space_axes(sizes, settings)[1]]


def measuring_for(space: str, settings: SegmentSettings) -> Measuring:
    steps, are_cells = steps_along(space, settings), settings.method == "watershed"
    return Measuring(steps, settings.unit, are_cells, settings.wavelength, settings.refractive_increment)


def measuring_of_cells(axes: str, shape: tuple[int, ...], has_z: bool, settings: SegmentSettings) -> Measuring:
    """For labels with these `axes` from any source. `has_z` is about their image."""
    space = space_axes(dict(zip(axes, shape, strict=True)), settings)
    check_spacing(space, has_z, settings)
    return measuring_for(space, settings)
