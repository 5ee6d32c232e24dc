"""This module reads the frames of a DICOM file.

Its header is parsed once, and a frame is then read from where it lies.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import pydicom
from pydicom.encaps import get_frame, parse_basic_offsets, parse_fragments
from pydicom.pixels import apply_color_lut, as_pixel_options, convert_color_space, get_decoder, pixel_array
from pydicom.uid import UID, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from ...core.units import number
from ..faults import CUT_SHORT, FormatError, check_holds, check_size, reading
from ..lazy import UnchangedFile, Window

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
