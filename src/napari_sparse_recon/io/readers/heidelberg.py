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

from ...core.calibration import Eye, Optics, ScanPattern, microns
from ..faults import FormatError, check_holds
from ..stored import FUNDUS, StoredImage, choose_series, stored_image

# Above these, each format means that there is no data.
_VOL_LIMIT, _E2E_LIMIT = 1e38, 1.99
# By the device's number, from the vitreous outwards.
_LINES = {0: "ilm", 2: "rnfl", 14: "ellipsoid_zone", 1: "bruchs_membrane"}
_VERSION_BYTES = 12
_CIRCULAR, _RADIAL = 2, 5
"""These are the device's numbers for two of its patterns."""
_PARALLEL_DEGREES = 1.0
_EYES: dict[str, Eye] = {"OD": "right", "OS": "left"}


def read_vol(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    width, count, depth = map(int, np.fromfile(path, "<u4", 3, offset=_VERSION_BYTES))
    check_holds(path, 4 * width * count * depth)
    file = HeVolReader(path).parsed_file
    pattern = _pattern(file.bscans, file.scan_pattern)
    scans = [file.bscans[index] for index in pattern.order]
    spacing = {"Z": file.distance * (pattern.kind == "raster"), "Y": file.scale_y, "X": file.scale_x}
    image = _volume(np.stack([scan.data for scan in scans]), _VOL_LIMIT, spacing, pattern, file.scan_position)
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
        stored, pattern = (
            [scan for _, scan in sorted(chosen.slices.items())],
            _pattern(described, described[0]["scan_pattern"]),
        )
        scans = [stored[index] for index in pattern.order]
        # The lateral steps are stored as angles, which give a length only for an assumed eye.
        values, spacing = (
            np.stack([scan.get_bscan() for scan in scans], dtype=np.float32),
            {"Y": described[0]["scale_y"]},
        )
        sides = [entry.laterality for entry in _stored(chosen, TypesEnum.laterality)]
        image = _volume(values, _E2E_LIMIT, spacing, pattern, sides[0].name if sides else "")
        image = replace(image, series_count=len(scanned))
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
    kind: ScanPattern
    angles: tuple[float, ...] = ()
    """These are the `Optics.scan_angles`."""


def _pattern(scans: Sequence[Any], stated: int) -> _ScanPattern:
    """Find how the scans lie. A raster is ordered so that it is no mirror image of the fundus, on which y runs down."""
    starts, ends = (
        np.array([complex(scan[f"{end}_x"], scan[f"{end}_y"]) for scan in scans]) for end in ("start", "end")
    )
    as_stored, courses = range(len(scans)), ends - starts
    if stated == _CIRCULAR or len(scans) == 1:
        return _ScanPattern(as_stored, "circle" if stated == _CIRCULAR else "lines")
    angles, along = tuple((0 - np.angle(courses, deg=True).round(2)).tolist()), np.exp(-1j * np.angle(courses[0]))
    if np.ptp(np.angle(courses * along, deg=True)) > _PARALLEL_DEGREES:
        middles = (starts + ends) / 2
        cross = np.abs(middles - middles.mean()).max() < 0.02 * np.abs(courses).min()
        return _ScanPattern(as_stored, "radial", angles) if cross else _ScanPattern(as_stored, "lines")
    if stated == _RADIAL:  # it does not say in which directions
        return _ScanPattern(as_stored, "radial")
    # Where the places do not tell, the first scan is the lowest.
    order = len(scans) - 1 - np.argsort((starts * along).imag[::-1], kind="stable")
    return _ScanPattern(order.tolist(), "raster", angles[:1] if abs(angles[0]) > _PARALLEL_DEGREES else ())


def _stored(part: Any, kind: int) -> list[Any]:
    return [folder.data for folder in part.folders.get(kind, ())]


def _volume(
    scans: np.ndarray, limit: float, millimetres: dict[str, float], pattern: _ScanPattern, side: str
) -> StoredImage:
    scans[scans > limit] = np.nan
    spacing = {axis: microns(step, "mm") for axis, step in millimetres.items()}
    data, axes = (scans, "ZYX") if len(scans) > 1 else (scans[0], "YX")
    optics = Optics(eye=_EYES.get(side.strip()), scan_pattern=pattern.kind, scan_angles=pattern.angles)
    return stored_image(data, axes, spacing, optics=optics)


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
