"""This module reads DICOM: one file, with one frame or many, or a folder with a file for each slice.

Siemens and United Imaging may lay out the slices of a volume in one picture, row by row, as a mosaic.

Its header is parsed once, and a frame is then read from where it lies.
"""

import math
import struct
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import pydicom
from pydicom.encaps import get_frame, parse_basic_offsets, parse_fragments
from pydicom.pixels import apply_color_lut, as_pixel_options, convert_color_space, get_decoder, pixel_array
from pydicom.pixels.utils import pixel_dtype
from pydicom.uid import UID, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from ...core.calibration import Eye, Optics, even_step, microns, number, seconds
from ...core.messages import Remark
from .. import messages
from ..faults import CUT_SHORT, FormatError, check_holds, check_size, reading
from ..lazy import UnchangedFile, Window, lazy_planes
from ..listing import gaps_in
from ..stored import StoredImage, choose_series, stored_image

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


# pydicom's own plugins for these are GPL, or are further installs.
_DECODERS = {
    **dict.fromkeys(("1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70"), "jpeg8_decode"),
    **dict.fromkeys(("1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.81"), "jpegls_decode"),
    **dict.fromkeys((f"1.2.840.10008.1.2.4.{ending}" for ending in (201, 202, 203)), "jpeg2k_decode"),
}
_KEYWORDS = {0x0010: "PixelData", 0x0008: "FloatPixelData", 0x0009: "DoubleFloatPixelData"}
_PIXEL_MODULE = 0x0028
_ITEM_BYTES = 8
"""These are the bytes of the tag and the length in front of each fragment of compressed data."""


def has_palette(header: Any) -> bool:
    return bool(header.get("PhotometricInterpretation") == "PALETTE COLOR")


def frame_count(header: Any) -> int:
    return int(number(header.get("NumberOfFrames")) or 1)


class PixelData:
    """This class knows where the frames of one file lie, and how they are decoded."""

    def __init__(self, path: Path, header: Any, file: BinaryIO) -> None:
        """`file` is where the `header` ended."""
        self.path, self._file = path, UnchangedFile(path)
        usual = ImplicitVRLittleEndian if header.original_encoding[0] else ExplicitVRLittleEndian
        self._syntax = syntax = UID(header.file_meta.get("TransferSyntaxUID", usual))
        self._options = as_pixel_options(header, number_of_frames=frame_count(header))
        self._palette = header.group_dataset(_PIXEL_MODULE) if has_palette(header) else None
        if self._palette is not None:
            self._palette.file_meta = header.file_meta
        check_size(shape := (frame_count(header), header.Rows, header.Columns), 2, np.uint8)
        if not syntax.is_deflated:
            self._start = self._find_start(file)
        if syntax.is_encapsulated:
            self._find_fragments(file)
        else:
            claimed = np.prod(shape, dtype=float) * header.BitsAllocated / 8
            check_holds(path, claimed + (0 if syntax.is_deflated else self._start), is_deflated=syntax.is_deflated)

    def _find_start(self, file: BinaryIO) -> int:
        element, order = file.read(8), "<" if self._syntax.is_little_endian else ">"
        if len(element) < 8:
            raise FormatError(CUT_SHORT)
        self._options["pixel_keyword"] = _KEYWORDS[struct.unpack_from(f"{order}H", element, 2)[0]]
        if element[4] % 2 and element[4:6].isalpha():  # an explicit type, where an even length would otherwise be
            self._options["pixel_vr"] = element[4:6].decode()
            file.read(4)
        return file.tell()

    def _find_fragments(self, file: BinaryIO) -> None:
        """Make a table of where the frames begin.

        Without a table of its frames, each would be sought from the start of the file.
        """
        parse_basic_offsets(file)
        count, offsets = parse_fragments(file)
        if count < self._options["number_of_frames"]:
            raise FormatError(CUT_SHORT)
        file.seek(offsets[-1] + 4)
        check_holds(self.path, end := offsets[-1] + _ITEM_BYTES + int.from_bytes(file.read(4), "little"))
        if count == self._options["number_of_frames"]:
            lengths = np.diff([*offsets, end]) - _ITEM_BYTES
            self._options["extended_offsets"] = ([offset - offsets[0] for offset in offsets], lengths.tolist())

    def frame(self, index: int) -> np.ndarray:
        if self._syntax.is_deflated:
            self._file.check()
            values = pixel_array(_inflated(self._file), index=index)
        else:
            with self._file.path.open("rb") as file:
                file.seek(self._start)
                values = (
                    self._by_imagecodecs(file, index) if self._syntax in _DECODERS else self._by_pydicom(file, index)
                )
        return values if self._palette is None else apply_color_lut(values, self._palette)[..., :3]

    def _by_pydicom(self, file: BinaryIO, index: int) -> np.ndarray:
        if not (decoder := get_decoder(self._syntax)).is_available:
            raise NotImplementedError(f"a decoder of {self._syntax.name}")
        return decoder.as_array(file, index=index, **self._options)[0]

    def _by_imagecodecs(self, file: BinaryIO, index: int) -> np.ndarray:
        options = self._options
        packed = get_frame(
            file, index, number_of_frames=options["number_of_frames"], extended_offsets=options.get("extended_offsets")
        )
        dtype = f"{'ui'[options['pixel_representation']]}{options['bits_allocated'] // 8}"
        values = getattr(imagecodecs, _DECODERS[self._syntax])(packed).astype(dtype)
        if options.get("samples_per_pixel") == 3 and values.shape[-1] != 3:
            values = np.moveaxis(values, 0, -1)
        if options.get("photometric_interpretation") == "YBR_FULL":
            return convert_color_space(values, "YBR_FULL", "RGB")
        # These codecs know no sign. Shifting there and back extends it from the highest stored bit.
        unused = options["bits_allocated"] - options["bits_stored"]
        return np.asarray(values << unused >> unused)


@lru_cache(maxsize=1)
def _inflated(file: UnchangedFile) -> Any:
    """Return a deflated file, which can only be read whole. The latest is kept for its next frame."""
    return pydicom.dcmread(file.path, force=True)


@dataclass(frozen=True)
class StoredFrame:
    """This is one frame of a DICOM file, with the slope and the intercept of its values."""

    pixels: PixelData
    index: int
    slope: float
    intercept: float


def read_frame(frames: Sequence[StoredFrame], index: int, window: Window) -> np.ndarray:
    frame = frames[index]
    with reading(frame.pixels.path):
        values = frame.pixels.frame(frame.index)[window]
    return values * frame.slope + frame.intercept if (frame.slope, frame.intercept) != (1, 0) else values


Plane = tuple[PixelData, Any, int]
"""A plane is a file's pixels, its header, and the number of a frame in it."""

_CONTRASTS = (
    ("MREchoSequence", "EffectiveEchoTime"),
    ("MREchoSequence", "EchoTime"),
    ("MRDiffusionSequence", "DiffusionBValue"),
    ("MRImageFrameTypeSequence", "ComplexImageComponent"),
    ("MRImageFrameTypeSequence", "FrameType"),
    ("MRImageFrameTypeSequence", "ImageType"),
)
"""Frames of one slice that differ in any of these are not times."""
_GE_CONTRASTS = ((0x0043, 0x102F), (0x0043, 0x1030))
"""GE tells magnitude from phase in the first of these, and the direction of a flow or a diffusion in the second."""


def read_dicom(path: Path, series: int | None) -> StoredImage:
    return read_dicom_files(path, [path], series)


def read_dicom_files(path: Path, files: Sequence[Path], series: int | None) -> StoredImage:
    by_series = defaultdict(list)
    for file in files:
        with reading(file), file.open("rb") as stream:
            header = pydicom.dcmread(stream, stop_before_pixels=True, force=True)
            if "Rows" in header:
                key = header.get("SeriesInstanceUID"), header.Rows, header.Columns
                by_series[key].append((PixelData(file, header, stream), header))
    members = list(by_series.values())[choose_series(len(by_series), series)]
    members.sort(key=lambda member: _instance(member[1]))
    stack = _arrange([(pixels, header, frame) for pixels, header in members for frame in range(frame_count(header))])
    first = stack.planes[0][1]
    frames = [StoredFrame(pixels, frame, *_rescale(header, frame)) for pixels, header, frame in stack.planes]
    dtype = np.float32 if any((frame.slope, frame.intercept) != (1, 0) for frame in frames) else _dtype(first)
    plane = (first.Rows, first.Columns, 3)[: 2 + (first.get("SamplesPerPixel") == 3 or has_palette(first))]
    data = lazy_planes(path, partial(read_frame, frames), (*stack.sizes.values(), *plane), len(plane), dtype)
    pixel = _value(first, 0, "PixelMeasuresSequence", "PixelSpacing") or first.get("ImagerPixelSpacing") or (None, None)
    between = _value(first, 0, "PixelMeasuresSequence", "SpacingBetweenSlices")
    thickness = _value(first, 0, "PixelMeasuresSequence", "SliceThickness")
    spacing = {
        "Y": microns(pixel[0], "mm"),
        "X": microns(pixel[1], "mm"),
        "Z": microns(between or thickness if stack.z_step is None or is_mosaic(first) else stack.z_step, "mm"),
        "T": seconds(first.get("FrameTime"), "ms"),
    }
    axes = "".join(stack.sizes) + "YXS"[: len(plane)]
    if is_mosaic(first):
        data, axes = slices_of(data, first), "".join(stack.sizes).replace("Z", "R" if "T" in axes else "T") + "ZYX"
    return stored_image(
        data,
        axes,
        spacing,
        files=tuple(pixels.path for pixels, _ in members),
        series_count=len(by_series),
        notes=("its kinds of image, such as magnitude and phase or several echoes, lie along Q",) * ("Q" in axes),
        warnings=stack.warnings,
        optics=Optics(eye=_eye(first)),
    )


def _eye(header: Any) -> Eye | None:
    """Return the eye that an ophthalmic tomogram shows."""
    side = header.get("Modality") == "OPT" and (header.get("ImageLaterality") or header.get("Laterality"))
    return "right" if side == "R" else "left" if side == "L" else None


def _dtype(header: Any) -> np.dtype:
    if has_palette(header):
        return np.dtype(f"u{header.RedPaletteColorLookupTableDescriptor[2] // 8}")
    # Floating-point pixels are told by an element that was not read.
    return pixel_dtype(header) if "PixelRepresentation" in header else np.dtype(f"f{header.BitsAllocated // 8}")


def _instance(header: Any) -> float:
    return number(header.get("InstanceNumber")) or 0


def _value(header: Any, frame: int, group: str, name: str) -> Any:
    """Return an attribute of a frame. An enhanced file keeps it in a functional group, of that frame or of all."""
    own = header.get("PerFrameFunctionalGroupsSequence") or ()
    for holder in (*own[frame : frame + 1], *(header.get("SharedFunctionalGroupsSequence") or ())):
        if holder.get(group) and name in holder[group][0]:
            return holder[group][0].get(name)
    return header.get(name)


def _rescale(header: Any, frame: int) -> tuple[float, float]:
    slope, intercept = (
        number(_value(header, frame, "PixelValueTransformationSequence", name))
        for name in ("RescaleSlope", "RescaleIntercept")
    )
    return slope or 1.0, intercept or 0.0


def _facing(header: Any, frame: int) -> Any:
    return _value(header, frame, "PlaneOrientationSequence", "ImageOrientationPatient")


def _depth(header: Any, frame: int) -> float | None:
    """Return where a frame lies along its normal, in mm."""
    corner = _value(header, frame, "PlanePositionSequence", "ImagePositionPatient")
    facing = _facing(header, frame)
    if not corner or not facing or (frame and "PerFrameFunctionalGroupsSequence" not in header):
        return None
    normal = np.cross(*np.array(facing, float).reshape(2, 3))
    return round(float(np.array(corner, float) @ normal), 4)


def _contrast(header: Any, frame: int) -> str:
    is_ge = str(header.get("Manufacturer", "")).upper().startswith("GE")
    private = [header[tag].value for tag in _GE_CONTRASTS if is_ge and tag in header]
    return str([_value(header, frame, *name) for name in _CONTRASTS] + private)


@dataclass(frozen=True)
class _DicomStack:
    """This holds the planes of a DICOM series in order, with the axes that they make."""

    sizes: dict[str, int]
    """These are the sizes of the axes in front of the plane."""
    planes: list[Plane]
    z_step: float | None = None
    """This is in mm: 0 if there is none, and None if the positions do not tell."""
    warnings: tuple[Remark, ...] = ()


def _arrange(planes: list[Plane]) -> _DicomStack:
    """Sort the planes by their kind, then by time, and then by position."""
    at_depth: dict[float | None, dict[str, list[Plane]]] = defaultdict(lambda: defaultdict(list))
    for plane in planes:
        at_depth[_depth(*plane[1:])][_contrast(*plane[1:])].append(plane)
    as_they_come = {"T" if "FrameTime" in planes[0][1] else "Z": len(planes)} if len(planes) > 1 else {}
    facings = {str(np.round(np.array(_facing(*plane[1:]) or (), float), 2) + 0) for plane in planes}
    if len(planes) == 1 or None in at_depth or len(facings) > 1:
        return _DicomStack(as_they_come, planes, 0.0 if len(facings) > 1 and None not in at_depth else None)
    depths = sorted(depth for depth in at_depth if depth is not None)
    kinds = {kind: rank for rank, kind in enumerate(at_depth[depths[0]])}
    columns = [sorted(at_depth[depth].items(), key=lambda group: kinds.get(group[0], 0)) for depth in depths]
    if len({sum(len(group) for _, group in column) for column in columns}) > 1:
        warning = messages.UNEQUAL_SLICES()
        return _DicomStack(as_they_come, planes, 0.0, (warning,))
    ordered = [[plane for _, group in column for plane in group] for column in columns]
    repeats = len(ordered[0])
    # Kinds that come in unequal numbers, as b-values do, all lie along Q.
    times = repeats // len(kinds) if len({len(group) for _, group in columns[0]}) == 1 else 1
    sizes = {"Q": repeats // times, "T": times, "Z": len(depths)}
    z_step = even_step(depths)
    warnings: tuple[Remark, ...] = ()
    if z_step is None and len(depths) > 1:
        warnings = (messages.UNEVEN_SLICES(),)
    elif len(depths) == 1:
        warnings = gaps_in((int(_instance(header)) for _, header, _ in planes), "images")
    in_order = [column[repeat] for repeat in range(repeats) for column in ordered]
    return _DicomStack({axis: size for axis, size in sizes.items() if size > 1}, in_order, z_step or 0.0, warnings)
