"""This module stores a microscope that was measured with beads, and lends its PSFs and shifts to a deconvolution.

The file is a NumPy archive. Its "description" is JSON with a format, a version and the settings, and "psf_0", "psf_1"
and so on are the channels' PSFs.
"""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from ...machine import config_folder
from .settings import CHROMATIC, DeconvolutionSettings

FORMAT, VERSION, SUFFIX = "napari-sparse-recon microscope", 1, ".microscope.npz"
_MAX_WAVELENGTH_RATIO, _MAX_NA_RATIO = 1.06, 1.02
"""A channel, or an objective, that differs by more is another one. The first allows for dyes that share a filter."""


@dataclass(frozen=True, eq=False)
class SavedMicroscope:
    """It holds the PSF of each channel, and as settings the optics, the PSFs' voxels and the chromatic shifts."""

    settings: DeconvolutionSettings
    psfs: tuple[np.ndarray, ...]

    def to_bytes(self) -> bytes:
        settings, content = self.settings.model_dump(mode="json", exclude_defaults=True), io.BytesIO()
        arrays: dict[str, Any] = {f"psf_{channel}": psf for channel, psf in enumerate(self.psfs)}
        description = json.dumps({"format": FORMAT, "version": VERSION, "settings": settings})
        np.savez_compressed(content, description=description, **arrays)
        return content.getvalue()

    def channels_for(self, settings: DeconvolutionSettings, count: int) -> list[int]:
        """Return which of its channels stands for each of an image's: by wavelength, or else in order."""
        if settings.wavelength is None or self.settings.wavelength is None:
            if count != len(self.psfs):
                raise ValueError(
                    f"saved_microscope has {len(self.psfs)} channel(s) and the input {count}: they can be matched only "
                    "if both have a wavelength for each."
                )
            return list(range(count))
        own = np.array([self.settings.of_channel("wavelength", channel) for channel in range(len(self.psfs))])
        found = []
        for channel in range(count):
            wavelength = settings.of_channel("wavelength", channel) or math.nan
            distances = np.abs(np.log(own / wavelength))
            if distances.min() > math.log(_MAX_WAVELENGTH_RATIO):
                listed = ", ".join(f"{1000 * each:.0f}" for each in own)
                raise ValueError(
                    f"saved_microscope was measured at {listed} nm, and not at {1000 * wavelength:.0f} nm."
                )
            # Channels of one wavelength keep their order.
            found.append(
                channel if channel < len(own) and distances[channel] == distances.min() else int(distances.argmin())
            )
        return found


def microscope_path(name: str) -> Path:
    """Return the file of a microscope, given its name or else that file."""
    if name.lower().endswith(".npz"):
        return Path(name).expanduser()
    if not name.strip():
        raise ValueError("A microscope needs a name, such as '63x oil'.")
    return config_folder() / "microscopes" / (quote(name.strip(), safe=" ") + SUFFIX)


def saved_names() -> list[str]:
    files = (config_folder() / "microscopes").glob("*" + SUFFIX)
    return sorted((unquote(file.name.removesuffix(SUFFIX)) for file in files), key=str.casefold)


def read_microscope(name: str) -> SavedMicroscope:
    """Read a microscope, given its name or else its file."""
    if not (path := microscope_path(name)).is_file():
        known = ", ".join(map(repr, saved_names())) or "none: measure some beads first"
        raise ValueError(f"There is no saved microscope {name!r}. Those on this computer are {known}.")
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            description = json.loads(str(archive["description"]))
            kind, version = description["format"], int(description["version"])
            if kind == FORMAT and version <= VERSION:
                psfs = tuple(archive[f"psf_{channel}"] for channel in range(max(len(archive.files) - 1, 1)))
                return SavedMicroscope(DeconvolutionSettings.parse(description["settings"]), psfs)
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        kind = ""
    if kind != FORMAT:
        raise ValueError(f"{path} is not a microscope saved by napari-sparse-recon, or it is damaged.")
    raise ValueError(f"The microscope {name!r} has version {version}: update napari-sparse-recon to read it.")


def with_saved_microscope(options: Mapping[str, Any], sizes: Mapping[str, int]) -> Mapping[str, Any]:
    """Return the options of a deconvolution, with the shifts and PSFs of any microscope that they name in its place.

    If they ask for a PSF from somewhere else, only the shifts are taken. What they give themselves is replaced only if
    `psf_from` is "saved", as when an earlier result's recipe is run with another microscope.
    """
    if options.get("saved_microscope") is None and options.get("psf_from") != "saved":
        return options
    settings = DeconvolutionSettings.parse({name: value for name, value in options.items() if name != "psf"})
    if settings.saved_microscope is None:
        raise ValueError("saved_microscope is needed: choose one, or measure some beads and save them first.")
    saved, count = read_microscope(settings.saved_microscope), sizes.get("C", sizes.get("S", 1))
    own = saved.settings
    settings.check_channels(count)
    if settings.na and own.na and abs(math.log(settings.na / own.na)) > math.log(_MAX_NA_RATIO):
        raise ValueError(f"saved_microscope has an NA of {own.na:g}, but the input was taken with {settings.na:g}.")
    channels, is_stack = saved.channels_for(settings, count), sizes.get("Z", 1) > 1
    if not settings.pixel_size or (is_stack and own.psf_z_step and not settings.z_step):
        raise ValueError(f"{'z_step' if settings.pixel_size else 'pixel_size'} is needed to use a saved microscope.")

    def by_channel(name: str) -> list[float | None] | None:
        return None if getattr(own, name) is None else [own.of_channel(name, channel) for channel in channels]

    lent: dict[str, Any] = {name: shifts for name in CHROMATIC if (shifts := by_channel(name))}
    replaced = [*lent, "psf"] if settings.psf_from == "image" else [*lent]
    if settings.psf_from != "saved" and (given := [name for name in replaced if options.get(name) is not None]):
        raise ValueError(f"saved_microscope has its own {given[0]}: leave one of them out, or make psf_from 'saved'.")
    lent["saved_microscope"] = None
    lent |= {"na": settings.na or own.na, "wavelength": settings.wavelength or by_channel("wavelength")}
    if settings.psf_from in ("auto", "saved", "image"):
        psfs = [saved.psfs[channel] for channel in channels]
        lent["psf"] = [psf if is_stack or psf.ndim == 2 else psf[len(psf) // 2] for psf in psfs]
        lent |= {"psf_from": "image", "clean_psf": False, "microscope": own.microscope}
        lent |= {"psf_pixel_size": own.psf_pixel_size, "psf_z_step": own.psf_z_step}
    return {**options, **lent}
