"""This module reads Heidelberg OCT exports, as linear intensities: Z counts B-scans, Y is depth, and NaN marks pixels
with no data.

The extras are the fundus image and the device's own lines, both as rows and drawn as labels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from eyepy.io.he import HeE2eReader, HeVolReader
from eyepy.io.he.e2e_format import TypesEnum

from ...core.calibration import microns
from ..faults import FormatError, check_holds
from ..stored import FUNDUS, StoredImage, choose_series, stored_image

# Above these, each format means that there is no data.
_VOL_LIMIT, _E2E_LIMIT = 1e38, 1.99
# By the device's number, from the vitreous outwards.
_LINES = {0: "ilm", 2: "rnfl", 14: "ellipsoid_zone", 1: "bruchs_membrane"}
_VERSION_BYTES = 12
_NO_RASTERS = (2, 5)
"""These are the numbers of the circular and the radial pattern."""
_PARALLEL_DEGREES = 1.0
_EYES = {
    "OD": "it is a right eye, so the nasal side is on the right of the fundus",
    "OS": "it is a left eye, so the nasal side is on the left of the fundus",
}


def read_vol(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    width, count, depth = map(int, np.fromfile(path, "<u4", 3, offset=_VERSION_BYTES))
    check_holds(path, 4 * width * count * depth)
    file = HeVolReader(path).parsed_file
    pattern = _pattern(file.bscans, file.scan_pattern)
    scans = [file.bscans[index] for index in pattern.order]
    spacing = {"Z": file.distance * pattern.is_raster, "Y": file.scale_y, "X": file.scale_x}
    notes = pattern.notes
    if eye := _EYES.get(file.scan_position.strip()):
        notes += (eye,)
    image = _volume(np.stack([scan.data for scan in scans]), _VOL_LIMIT, spacing, notes)
    steps = {"Y": microns(file.scale_y_slo, "mm"), "X": microns(file.scale_x_slo, "mm")}
    lines = [dict(enumerate(scan.layer_segmentations)) for scan in scans]
    return _with_extras(image, lines, stored_image(np.array(file.localizer), "YX", steps))


def read_e2e(path: Path, series: int | None) -> StoredImage:
    with HeE2eReader(path) as file:
        scanned = [entry for entry in file.series if entry.get_bscan_meta()]
        chosen = scanned[choose_series(len(scanned), series)]
        described = chosen.get_bscan_meta()
        if len(described) < described[0]["n_bscans"]:
            raise FormatError(f"it is cut short, with {len(described)} of its {described[0]['n_bscans']} B-scans")
        stored, pattern = [scan for _, scan in sorted(chosen.slices.items())], _pattern(described)
        scans = [stored[index] for index in pattern.order]
        # The lateral steps are stored as angles, which give a length only for an assumed eye.
        values, spacing = (
            np.stack([scan.get_bscan() for scan in scans], dtype=np.float32),
            {"Y": described[0]["scale_y"]},
        )
        image = replace(_volume(values, _E2E_LIMIT, spacing, pattern.notes), series_count=len(scanned))
        try:
            lines = [{line.id: line.data for line in _stored(scan, TypesEnum.layer_annotation)} for scan in scans]
            pictures = [stored_image(np.array(each.data), "YX") for each in _stored(chosen, TypesEnum.image)]
        except Exception:  # the format is undocumented, and the scans are of use without these
            return replace(image, notes=(*image.notes, "the device's lines and the fundus image could not be read"))
        return _with_extras(image, lines, next(iter(pictures), None))


class _ScanPattern(NamedTuple):
    """This says how the scans of a file lie on the fundus."""

    order: Sequence[int]
    """This is the order of the stored scans."""
    is_raster: bool
    """This says whether they lie side by side, and so make a map."""
    notes: tuple[str, ...] = ()


def _pattern(scans: Sequence[Any], stated: int = 0) -> _ScanPattern:
    """Order the scans so that a map of them is no mirror image of the fundus, on which y runs down."""
    starts, ends = (
        np.array([complex(scan[f"{end}_x"], scan[f"{end}_y"]) for scan in scans]) for end in ("start", "end")
    )
    if len(scans) == 1:
        return _ScanPattern([0], is_raster=False)
    heading = np.angle(ends[0] - starts[0])
    turns = np.angle((ends - starts) * np.exp(-1j * heading), deg=True)
    if stated in _NO_RASTERS or np.ptp(turns) > _PARALLEL_DEGREES:
        return _ScanPattern(
            range(len(scans)), False, ("its scans are radial or circular, so they make no map or sectors",)
        )
    across = (starts * np.exp(-1j * heading)).imag
    # Where the places do not tell, the first scan is the lowest.
    order = len(scans) - 1 - np.argsort(across[::-1], kind="stable")
    turned = f"its scans run at {np.degrees(heading):.0f}° clockwise on the fundus, and a map is turned by as much"
    return _ScanPattern(order.tolist(), True, (turned,) * bool(abs(np.degrees(heading)) > _PARALLEL_DEGREES))


def _stored(part: Any, kind: int) -> list[Any]:
    return [folder.data for folder in part.folders.get(kind, ())]


def _volume(scans: np.ndarray, limit: float, millimetres: dict[str, float], notes: tuple[str, ...]) -> StoredImage:
    scans[scans > limit] = np.nan
    spacing = {axis: microns(step, "mm") for axis, step in millimetres.items()}
    data, axes = (scans, "ZYX") if len(scans) > 1 else (scans[0], "YX")
    return stored_image(data, axes, spacing, notes=notes)


def _with_extras(image: StoredImage, lines: Sequence[Mapping[int, Any]], fundus: StoredImage | None) -> StoredImage:
    """Return the image with its fundus and the device's lines.

    `lines` has, for each scan, the rows of those that it holds.
    """
    (depth, width), spacing = image.data.shape[-2:], image.calibration.spacing
    extras = {FUNDUS: fundus} if fundus and fundus.data.size else {}
    drawn = np.zeros((len(lines), depth, width), np.uint8)
    for label, (number, name) in enumerate(_LINES.items(), 1):
        rows = np.array([held[number] if len(held.get(number, ())) == width else [np.nan] * width for held in lines])
        rows = np.where((rows >= 0) & (rows <= depth - 1), rows, np.nan).astype(np.float32)
        scans, columns = np.nonzero(~np.isnan(rows))
        if scans.size:
            drawn[scans, np.rint(rows[scans, columns]).astype(int), columns] = label
            extras[name] = stored_image(rows.reshape(*image.data.shape[:-2], -1), image.axes.replace("Y", ""), spacing)
    if drawn.any():
        extras["device_lines"] = stored_image(drawn.reshape(image.data.shape), image.axes, spacing, labels=True)
    return replace(image, extras=extras)
