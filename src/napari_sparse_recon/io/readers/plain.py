"""This module reads formats that record no voxel size: pictures and NumPy arrays."""

from functools import partial
from numbers import Real
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from ...core.calibration import Optics
from ..faults import FormatError, check_size
from ..lazy import UnchangedFile, lazy_array
from ..stored import StoredImage, choose_series, guessed_axes, stored_image

_PNG_16_BIT_COLOUR = (b"\x10\x02", b"\x10\x06")
_SRGB_GAMMA = 2.2


def read_picture(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    try:
        with Image.open(path) as picture:
            pixels, optics = _pixels(path, picture), Optics(gamma=_gamma(picture), is_picture=True)
    except Image.DecompressionBombError:
        raise FormatError("its header claims an absurd size for a picture") from None
    return stored_image(pixels, guessed_axes(pixels.ndim, rgb=pixels.ndim == 3), axes_recorded=False, optics=optics)


def _gamma(picture: Image.Image) -> float | None:
    """Return the gamma that a PNG's chunks or a JPEG's Exif state."""
    if "srgb" in picture.info:
        return _SRGB_GAMMA
    encoding = picture.info.get("gamma")
    stated = 1 / encoding if encoding else picture.getexif().get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.Gamma)
    return round(float(stated), 2) if isinstance(stated, Real) and 0.1 <= float(stated) <= 5 else None


def _pixels(path: Path, picture: Image.Image) -> np.ndarray:
    if picture.format == "PNG" and (content := path.read_bytes())[24:26] in _PNG_16_BIT_COLOUR:
        from imagecodecs import png_decode  # Pillow would keep only the upper 8 bits

        return np.asarray(png_decode(content))
    if picture.mode in ("P", "PA"):
        colours = np.array(picture.convert("RGB"))
        return colours[..., 0].copy() if (colours == colours[..., :1]).all() else colours
    plain = {"LA": "L", "CMYK": "RGB", "YCbCr": "RGB"}.get(picture.mode)
    return np.array(picture.convert(plain) if plain else picture)


def read_npy(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    array = _MappedOnDemand(path)
    check_size(array.shape, min(2, len(array.shape)), array.dtype)
    chunks = [1] * (len(array.shape) - 2) + [min(size, 4096) for size in array.shape[-2:]]
    return stored_image(lazy_array(path, array, chunks), None)


class _MappedOnDemand:
    """This array maps its file anew for each read.

    A lasting memory map would count every page that was ever read as ours.
    """

    _map = staticmethod(partial(np.load, mmap_mode="r", allow_pickle=False))

    def __init__(self, path: Path) -> None:
        self._file, mapped = UnchangedFile(path), self._map(path)
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.array(self._map(self._file.path)[index])
