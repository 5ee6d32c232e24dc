"""This module reads DICOM pictures in which Siemens and United Imaging lay out the slices of a volume, row by row."""

import math
import warnings
from typing import Any

import numpy as np

from ..faults import FormatError

_SIEMENS_COUNT, _UIH_COUNT, _UIH_SLICES = (0x0019, 0x100A), (0x0065, 0x1050), (0x0065, 0x1051)
_SIEMENS_HEADER = (0x0029, 0x1010)


def is_mosaic(header: Any) -> bool:
    return any(kind in header.get("ImageType", ()) for kind in ("MOSAIC", "VFRAME"))


def slices_of(mosaics: Any, header: Any) -> Any:
    """Return the tiles along a new axis in front of Y, in the order of their positions."""
    is_siemens = "MOSAIC" in header.ImageType
    order = _siemens_order(header) if is_siemens else _uih_order(header)
    across = math.ceil(math.sqrt(len(order)))
    down = across if is_siemens or not order else math.ceil(len(order) / across)
    if not order or header.Rows % down or header.Columns % across:
        raise FormatError("it is a mosaic that does not say how many slices it holds; convert it to NIfTI")
    height, width = header.Rows // down, header.Columns // across
    corners = (divmod(index, across) for index in order)
    tiles = [mosaics[..., y * height : (y + 1) * height, x * width : (x + 1) * width] for y, x in corners]
    return np.stack(tiles, axis=-3)


def _siemens_order(header: Any) -> range:
    """Return the order of the slices. A mosaic numbered from head to foot begins with its protocol's last slice."""
    stated = header[_SIEMENS_COUNT].value if _SIEMENS_COUNT in header else None
    count = int.from_bytes(stated, "little") if isinstance(stated, bytes) else stated
    private = _siemens_header(header)
    order = range(int(count or private.get("NumberOfImagesInMosaic", 0)))
    return order[::-1] if private.get("ProtocolSliceNumber", 0) > 1 else order


def _siemens_header(header: Any) -> dict[str, Any]:
    if _SIEMENS_HEADER not in header:
        return {}
    with warnings.catch_warnings(action="ignore"):  # on import, nibabel calls its DICOM code experimental
        from nibabel.nicom import csareader
    tags = csareader.read(header[_SIEMENS_HEADER].value)["tags"]
    return {name: tag["items"][0] for name, tag in tags.items() if tag["items"]}


def _uih_order(header: Any) -> list[int] | range:
    count = int(float(header[_UIH_COUNT].value)) if _UIH_COUNT in header else 0
    listed = header[_UIH_SLICES].value if _UIH_SLICES in header and header[_UIH_SLICES].VR == "SQ" else ()
    corners = [entry.ImagePositionPatient for entry in listed if "ImagePositionPatient" in entry]
    if len(corners) != count or not count or not (facing := header.get("ImageOrientationPatient")):
        return range(count)
    return np.argsort(np.array(corners, float) @ np.cross(*np.array(facing, float).reshape(2, 3))).tolist()
