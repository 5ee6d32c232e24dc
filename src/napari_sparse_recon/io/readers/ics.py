"""This module reads the Image Cytometry Standard: a header of text, with the pixels after it (version 2) or in an .ids
beside it.
"""

import gzip
import math
import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from ...core.calibration import Optics, microns, number, seconds
from ..faults import FormatError, check_holds, check_size
from ..lazy import UnchangedFile, lazy_array
from ..parts import Index
from ..stored import StoredImage, choose_series, distinct_letters, stored_image
from ..text import as_text
from .optics import airy_units, optics_from

_MOST_HEADER_BYTES = 2**24
_CHUNK_SIDE = 4096
_LETTERS = {
    **{axis: axis.upper() for axis in "xyzt"},
    **dict.fromkeys(("ch", "c", "p", "probe", "channel", "channels", "tensor"), "C"),
    "time": "T",
}
_WIDEST_RADIUS = 20
"""This is in µm. The standard's unit for a pinhole is that, but Huygens writes nm."""


@dataclass(frozen=True)
class _IcsHeader:
    """This is the text header of an ICS file, as lines of fields."""

    lines: list[list[str]]
    length: int
    """The length is in bytes."""

    def values(self, *key: str) -> list[str]:
        """Return the values of the first line that begins with these words."""
        found = (line[len(key) :] for line in self.lines if [word.lower() for word in line[: len(key)]] == [*key])
        return next(found, [])

    def value(self, *key: str) -> str:
        return next(iter(self.values(*key)), "")


def read_ics(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    if path.suffix.lower() == ".ids":
        path = _beside(path, ".ics")
    header = _read_header(path)
    names, counts = [name.lower() for name in header.values("layout", "order")], header.values("layout", "sizes")
    if "bits" not in names or len(names) < 3 or len(names) != len(counts) or not all(map(str.isdecimal, counts)):
        raise FormatError("its header does not give the order and the sizes of its axes")
    # The first listed runs fastest.
    kept = [n for n, name in enumerate(names) if name != "bits" and (int(counts[n]) != 1 or name in ("x", "y"))][::-1]
    shape, axes = tuple(int(counts[n]) for n in kept), distinct_letters([_LETTERS.get(names[n]) for n in kept])
    dtype = _pixel_type(header, int(counts[names.index("bits")]))
    check_size(shape, min(2, len(shape)), dtype)
    source, data = _pixels(path, header, shape, dtype, axes)

    def measured(key: str) -> dict[str, float | None]:
        listed = dict(
            enumerate(zip(header.values("parameter", key), header.values("parameter", "units"), strict=False))
        )
        own = {axis: listed[n] for axis, n in zip(axes, kept, strict=True) if n in listed and axis in "TZYX"}
        return {axis: (seconds if axis == "T" else microns)(*pair) for axis, pair in own.items()}

    position = {axis: start or None for axis, start in measured("origin").items() if axis != "T"}
    optics = _optics(header, dict(zip(axes, shape, strict=True)).get("C", 1))
    spacing, files = measured("scale"), (*{path: 0, source: 0},)
    is_lost = bool(header.values("parameter", "scale")) and not spacing.get("X")
    notes = ("its pixel size is in no known unit of length",) if is_lost else ()
    return stored_image(data, axes, spacing, [position], optics=optics, notes=notes, files=files)


def _read_header(path: Path) -> _IcsHeader:
    """Read the header. Its first line is nothing but the separator of its fields."""
    with path.open("rb") as file:
        content = file.read(_MOST_HEADER_BYTES)
    if not re.search(b"ics_version", content[:64], re.IGNORECASE):
        raise FormatError("it does not begin as the header of an ICS image does, in plain 8-bit text")
    end = re.search(rb"[\r\n]end[ \t,;]*(\r\n|\r(?!\n)|\n)" if b"\r" in content[:8] else rb"\nend[ \t,;]*\n", content)
    length = end.end() if end else len(content)
    text = as_text(content[:length])
    lines, separator = text.splitlines(), text[0] if text[0] in ",;" else r"\s"
    # A tab parts names that have spaces in them. Some programs part their numbers with spaces all the same.
    return _IcsHeader([_fields(line, separator) for line in lines], length)


def _fields(line: str, separator: str) -> list[str]:
    is_path = line.lower().startswith("source") and "\t" in line
    return [field.strip() for field in re.split("\t" if is_path else separator, line) if field.strip()]


def _pixel_type(header: _IcsHeader, bits: int) -> np.dtype:
    kind = {"real": "f", "float": "f", "complex": "c", "integer": "i", "": "i"}.get(
        header.value("representation", "format").lower()
    )
    if kind == "i" and header.value("representation", "sign").lower() != "signed":
        kind = "u"
    if f"{kind}{bits / 8:g}" not in ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8", "c8", "c16"):
        raise FormatError("its pixel type is not supported")
    order = "<" if header.value("representation", "byte_order") in ("1", "") else ">"
    return np.dtype(f"{order}{kind}{bits // 8}")


def _pixels(
    path: Path, header: _IcsHeader, shape: tuple[int, ...], dtype: np.dtype, axes: str
) -> tuple[Path, np.ndarray]:
    compression, size = header.value("representation", "compression").lower(), math.prod(shape) * dtype.itemsize
    if named := header.value("source", "file"):
        source, offset = path.with_name(PureWindowsPath(named).name), int(header.value("source", "offset") or 0)
        source = source if source.is_file() else _beside(path, ".ids")
    elif header.value("ics_version").startswith("2") and header.length < path.stat().st_size:
        source, offset = path, header.length
    else:
        source, offset = _beside(path, ".ids", ".ids.gz"), 0
    if compression == "gzip" or source.suffix == ".gz":
        check_holds(source, size, is_deflated=True)
        with source.open("rb") as file:
            file.seek(offset)
            return source, np.frombuffer(gzip.GzipFile(fileobj=file).read(size), dtype).reshape(shape).astype(
                dtype.type
            )
    if compression not in ("uncompressed", ""):
        raise FormatError(f"its compression, {compression}, cannot be read: save it uncompressed or with gzip")
    check_holds(source, offset + size)
    first = min(axes.find("Y") % len(axes), len(axes) - 2)
    chunks = [1 if axis < first else min(length, _CHUNK_SIDE) for axis, length in enumerate(shape)]
    return source, lazy_array(path, _IcsPixels(UnchangedFile(source), offset, shape, dtype), chunks)


def _beside(path: Path, *suffixes: str) -> Path:
    names = (path.with_suffix(spelled) for suffix in suffixes for spelled in (suffix, suffix.upper()))
    if (found := next((name for name in names if name.is_file()), None)) is None:
        raise FormatError(f"it is one of a pair, and {path.with_suffix(suffixes[0]).name} is missing")
    return found


@dataclass(frozen=True, eq=False)
class _IcsPixels:
    """This array reads the raw pixels of an ICS file."""

    file: UnchangedFile
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        return np.array(np.memmap(self.file.path, self.dtype, "r", self.offset, self.shape)[index])


def _optics(header: _IcsHeader, count: int) -> Optics:
    def listed(key: str) -> list[float | None]:
        return [number(value) for value in header.values("sensor", "s_params", key)][:count]

    emission = [microns(value, "nm") for value in listed("lambdaem")]
    na = number(header.value("sensor", "s_params", "numaperture"))
    # The radius is that of its image in the specimen.
    diameters = [radius and 2 * radius / (1e3 if radius > _WIDEST_RADIUS else 1) for radius in listed("pinholeradius")]
    kinds = header.values("sensor", "type")
    if any((photons or 1) > 1 for photons in listed("exphotoncnt")):
        kinds = ["multiphoton"]
    return optics_from(
        count,
        emission=emission,
        excitation=[microns(value, "nm") for value in listed("lambdaex")],
        na=na,
        index=header.value("sensor", "s_params", "refrinxlensmedium"),
        modes=[
            re.sub("(?i)nipkow", "spinning", kind).replace("IncohWF", "widefield").replace("Conf", "confocal")
            for kind in kinds
        ],
        pinholes=airy_units(diameters, emission, na, 1) if na else (),
    )
