"""This module reads Imaris .ims, from version 5.5: HDF5 with a padded volume for each level, time and channel."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...core.calibration import Optics, even_step, microns, number
from ..faults import CUT_SHORT, FormatError, check_size
from ..hdf5_files import check_readable, open_hdf5, text_of
from ..lazy import SharedFileHandle, lazy_array
from ..parts import Index, rearranged
from ..stored import StoredImage, choose_series, stored_image
from .optics import channels_from, from_parts, optics_from

_UNNAMED = "(name not specified)"
_LEAST_CHUNK_SIDE = 1024


def read_ims(path: Path, series: int | None) -> StoredImage:
    with path.open("rb") as start:
        if start.read(8) != b"\x89HDF\r\n\x1a\n":
            raise FormatError("it is not of Imaris 5.5 or later: save it again in Imaris, or export it as TIFF")
    with open_hdf5(path) as file:
        suffixes = sorted((name[7:] for name in file if re.fullmatch(r"DataSet\d*", name)), key=lambda n: int(n or 0))
        index = choose_series(len(suffixes), series)
        pyramid, shared = file[f"DataSet{suffixes[index]}"], SharedFileHandle(path, open_hdf5)
        info = {
            name: {key: text_of(value).strip() for key, value in group.attrs.items()}
            for name, group in file.get(f"DataSetInfo{suffixes[index]}", {}).items()
        }
        levels = [
            _ImarisLevel.of(shared, pyramid[f"ResolutionLevel {n}"]) for n in range(_count(pyramid, "ResolutionLevel"))
        ]
    sizes = dict(zip("TCZYX", levels[0].shape, strict=True))
    axes = "".join(axis for axis, size in sizes.items() if size > 1 or axis in "YX")
    data, *coarser = (
        rearranged(
            lazy_array(path, level, level.chunks),
            [size for axis, size in zip("TCZYX", level.shape, strict=True) if axis in axes],
            range(len(axes)),
        )
        for level in levels
    )
    described, listed = info.get("Image", {}), [info.get(f"Channel {n}", {}) for n in range(sizes["C"])]
    spacing, position = {"T": _interval(info.get("TimeInfo", {}), sizes["T"])}, {}
    for side, axis in enumerate("XYZ"):
        low, high = (microns(described.get(f"Ext{end}{side}"), described.get("Unit") or "um") for end in ("Min", "Max"))
        if low is not None and high is not None:  # they are the outer edges of the voxels
            spacing[axis] = step = float(f"{(high - low) / sizes[axis]:.9g}")
            position[axis] = low + step / 2
    names = [channel.get("Name", "").replace(_UNNAMED, "") for channel in listed]
    return stored_image(
        data,
        axes,
        spacing,
        [position],
        optics=_optics(described, listed),
        channels=channels_from(sizes["C"], names, [*map(_colour, listed)]),
        coarser=tuple(coarser),
        series_count=len(suffixes),
    )


@dataclass(frozen=True, eq=False)
class _ImarisLevel:
    """This array reads one resolution level, as TCZYX."""

    shared: SharedFileHandle
    group: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @classmethod
    def of(cls, shared: SharedFileHandle, level: h5py.Group) -> "_ImarisLevel":
        first = level["TimePoint 0/Channel 0"]
        stored = first["Data"]
        check_readable(stored)
        volume = [
            int(text_of(first.attrs.get(f"ImageSize{axis}", padded)))
            for axis, padded in zip("ZYX", stored.shape, strict=True)
        ]
        if any(size > padded for size, padded in zip(volume, stored.shape, strict=True)):
            raise FormatError(CUT_SHORT)
        shape = (_count(level, "TimePoint"), _count(level["TimePoint 0"], "Channel"), *volume)
        check_size(shape, 2, stored.dtype)
        sides = [side * max(1, _LEAST_CHUNK_SIDE // side) for side in (stored.chunks or stored.shape)[1:]]
        return cls(shared, level.name, shape, stored.dtype, (1, 1, 1, *sides))

    def __getitem__(self, index: Index) -> np.ndarray:
        picked = [range(size)[part] for size, part in zip(self.shape, index, strict=True)]
        spans = [span if isinstance(span, range) else range(span, span + 1) for span in picked]
        block, window = np.empty([*map(len, spans)], self.dtype), [slice(s.start, s.stop, s.step) for s in spans[2:]]
        with self.shared.borrow() as file:
            for t, c in np.ndindex(block.shape[:2]):
                block[t, c] = file[f"{self.group}/TimePoint {spans[0][t]}/Channel {spans[1][c]}/Data"][*window]
        return block.reshape([len(span) for span in picked if isinstance(span, range)])


def _count(group: h5py.Group, kind: str) -> int:
    return sum(name.startswith(f"{kind} ") for name in group)


def _interval(times: Mapping[str, str], count: int) -> float | None:
    with suppress(KeyError, ValueError):
        stamps = [datetime.fromisoformat(times[f"TimePoint{n + 1}"]) for n in range(count)]
        return even_step([(stamp - stamps[0]).total_seconds() for stamp in stamps])
    return None


def _colour(channel: Mapping[str, str]) -> str | None:
    parts = [part for word in channel.get("Color", "").split() if (part := number(word)) is not None]
    return from_parts([round(255 * min(max(part, 0), 1)) for part in parts]) if len(parts) == 3 else None


def _optics(image: Mapping[str, str], channels: list[dict[str, str]]) -> Optics:
    def figures(key: str) -> list[Any]:
        """Return each channel's figure for a key. They may be followed by a unit."""
        return [found and found[0] for found in (re.match(r"[0-9.,]+", channel.get(key, "")) for channel in channels)]

    mode = image.get("MicroscopeMode") or image.get("MicroscopeModality", "")
    return optics_from(
        len(channels),
        emission=[microns(figure, "nm") for figure in figures("LSMEmissionWavelength")],
        excitation=[microns(figure, "nm") for figure in figures("LSMExcitationWavelength")],
        na=image.get("NumericalAperture"),
        index=figures("RefractionIndexImmersion")[0],
        modes=[channel.get("MicroscopeMode") or mode for channel in channels],
        pinhole_sizes=figures("LSMPinhole"),
        magnification=image.get("LensPower", "").lower().removesuffix("x"),
        microscope=f"{image.get('ManufactorString', '')} {image.get('ManufactorModel', '')}",
    )
