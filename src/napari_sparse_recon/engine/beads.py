"""This module takes an image of beads to its measurement, and that to a saved microscope, for every front end."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core.axes import check_axes, require_axes
from ..core.calibration import CalibratedImage
from ..core.checks import as_array, as_float32
from ..core.records import as_records
from ..io.atomic import atomic_path
from ..io.parts import materialize
from ..io.text import write_records
from ..methods.deconvolution.bead_measurement import BeadMeasurement, measure_field
from ..methods.deconvolution.method import Deconvolution
from ..methods.deconvolution.saved_microscope import microscope_path
from .planning.budget import memory_budget
from .planning.job import axes_of

_BYTES_PER_CHANNEL, _WORKING_BYTES = 4, 24
"""Each voxel of the field takes so many bytes for each channel, and so many besides."""


def measure_image(image: Any, options: Mapping[str, Any], axes: str | None = None) -> BeadMeasurement:
    """Measure the beads in an array or a calibrated image. The `options` take the place of what it records."""
    method, is_calibrated = Deconvolution(), isinstance(image, CalibratedImage)
    data = as_array(image.data if is_calibrated else image, "The image")
    axes = check_axes(axes or (image.axes if is_calibrated else axes_of(method, data, {})[0]), tuple(data.shape))
    require_axes("YX", axes, "Measuring beads")
    sizes = dict(zip(axes, data.shape, strict=True))
    if extra := [axis for axis, size in sizes.items() if size > 1 and axis not in "CZYX"]:
        raise ValueError(
            f"Beads are measured in one field, but the image has the axis {extra[0]}: choose one along it."
        )
    shape = [sizes[axis] for axis in "ZYX" if axis != "Z" or sizes.get("Z", 1) > 1]
    if math.prod(shape) * (_BYTES_PER_CHANNEL * sizes.get("C", 1) + _WORKING_BYTES) > memory_budget():
        raise ValueError("The field of beads is too large for the memory budget: crop it about its centre.")
    recorded = method.calibrate(image.calibration) if is_calibrated else {}
    settings = method.settings.parse(recorded | {name: value for name, value in options.items() if value is not None})
    order = sorted(range(len(axes)), key=lambda index: "CZYX".find(axes[index]))
    return measure_field(list(as_float32(materialize(data).transpose(order)).reshape(-1, *shape)), settings)


OPTICS = (
    *("bead_diameter", "microscope", "na", "wavelength", "immersion_index", "sample_index", "depth", "pinhole"),
    *("excitation_wavelength", "pinhole_spacing", "sheet_thickness", "depletion_factor", "depletion_wavelength"),
    *("pixel_size", "z_step"),
)
"""These are the settings of deconvolution that bear on a measurement of beads."""


def length_unit(measurement: BeadMeasurement) -> tuple[str, float]:
    """Return the unit in which its lengths are shown, and the factor that takes them there."""
    return ("nm", 1000) if measurement.settings.pixel_size else ("px", 1)


def summary_tables(measurement: BeadMeasurement, channels: Sequence[str]) -> dict[str, list[list[str]]]:
    """Return the widths and any shifts as rounded text, by title. Each table's first row holds its headings."""
    unit, factor = length_unit(measurement)

    decimals = 2 if unit == "px" else 0

    def text(length: float, sign: str = "") -> str:
        return "" if math.isnan(length) else f"{length * factor:{sign}z.{decimals}f}"

    widths = [["", "", "Measured", "Theory", "Over the field"]]
    for row in measurement.widths:
        name = channels[row["channel"]] if row["axis"] == "x" else ""
        field = "" if math.isnan(row["least"]) else f"{text(row['least'])} to {text(row['most'])}"
        widths.append([name, str(row["axis"]), text(row["fwhm"]), text(row["theory"]), field])
    shifts = [["", "x", "y", "z", "±", "Size"]]
    for row in measurement.shifts[1:]:
        size = f"{row['relative_magnification'] - 1:+z.2%}" if row["pairs"] else ""
        moves = [text(row[f"shift_{axis}"], "+") for axis in "xyz"]
        shifts.append([channels[row["channel"]], *moves, text(row["error"]), size])
    tables = {f"FWHM of the PSF ({unit})": widths, f"Shift from {channels[0]} ({unit})": shifts}
    return {title: rows for title, rows in tables.items() if len(rows) > 1}


def describe_counts(measurement: BeadMeasurement, channels: Sequence[str]) -> list[str]:
    """Return for each channel a sentence on how many beads were used, and why the others were not."""
    sentences = []
    for channel, name in enumerate(channels):
        reasons = Counter(measurement.beads["rejected"][measurement.beads["channel"] == channel].tolist())
        total, used = reasons.total(), reasons.pop("", 0)
        others = "".join(f", {count} {reason}" for reason, count in reasons.most_common())
        sentences.append(f"{name}: {used} of {total} beads used{others}.")
    return sentences


def write_beads(path: Path, measurement: BeadMeasurement, channels: Sequence[str], *, overwrite: bool) -> None:
    """Write a row for each bead, with the units in the headings."""
    beads, unit = measurement.beads, "µm" if measurement.settings.pixel_size else "px"
    units = dict.fromkeys("zyx", "px") | dict.fromkeys(("fwhm_z", "fwhm_y", "fwhm_x"), unit)
    columns = {f"{name} ({units[name]})" if name in units else name: beads[name] for name in beads.dtype.names or ()}
    columns["channel"] = np.take(channels, beads["channel"])
    write_records(path, as_records(columns), overwrite=overwrite)


def save_measurement(measurement: BeadMeasurement, name: str, *, overwrite: bool) -> Path:
    """Save the microscope that was measured under a `name`, and return its file."""
    content, path = measurement.microscope().to_bytes(), microscope_path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_bytes(content)
    return path
