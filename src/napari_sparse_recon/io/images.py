"""Reading an image with its calibration."""

from pathlib import Path

import tifffile

from ..core.calibration import CalibratedImage

_MICRONS = {"um", "µm", "\\u00B5m", "micron"}


def read_image(path: str | Path) -> CalibratedImage:
    """Read a TIFF, with the voxel size that ImageJ records."""
    with tifffile.TiffFile(path) as file:
        series, imagej = file.series[0], file.imagej_metadata or {}
        steps = {}
        if imagej.get("unit") in _MICRONS:
            x, y = file.pages.first.resolution
            steps = {"X": 1 / x, "Y": 1 / y} | ({"Z": imagej["spacing"]} if "spacing" in imagej else {})
        scale = tuple(steps.get(axis, 1.0) for axis in series.axes)
        return CalibratedImage(series.asarray(), series.axes, scale, tuple("µm" * (a in steps) for a in series.axes))
