"""This module reads ScanImage's TIFFs.

Their pages run through the channels, the frames of a slice, the slices, and then the volumes.

A fast stack ends each volume with flyback frames, taken while the focus returns. Keys are given as the newest version
names them, and then as older ones do.
"""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core.calibration import even_step, number
from .. import messages
from ..faults import shortfall
from ..lazy import Window, lazy_planes
from ..parts import read_part
from ..stored import StoredImage, stored_image
from .optics import optics_from


class _ScanImageHeader:
    """This class looks up the settings in a ScanImage header."""

    def __init__(self, page: Any) -> None:
        lines = (line.partition("=") for line in f"{page.description}\n{page.software}".splitlines())
        entries = [(key.strip().split("."), value.strip()) for key, _, value in lines]
        self._values = {".".join(key[-parts:]): value for key, value in reversed(entries) for parts in (1, 2)}

    def text(self, *keys: str) -> str:
        """Return the value of the first of these keys that it has."""
        return next((self._values[key] for key in keys if key in self._values), "")

    def number(self, *keys: str) -> float | None:
        return number(self.text(*keys))

    def count(self, *keys: str) -> int:
        """Return a whole number, or 0 for one that is absent or infinite."""
        return max(0, int(self.number(*keys) or 0))

    def is_on(self, *keys: str) -> bool:
        return self.text(*keys) in ("true", "1")


@dataclass(frozen=True)
class _Cycle:
    """A cycle is what is saved of one volume, in frames that have a page for each channel."""

    slices: int = 1
    repeats: int = 1
    flyback: int = 0

    @property
    def kept(self) -> int:
        return self.slices * self.repeats

    @property
    def length(self) -> int:
        return self.kept + self.flyback


def with_scanimage_axes(image: StoredImage, file: Any) -> StoredImage:
    """Arrange a stack of all the pages. Volumes lie along T, and so do the frames of a slice if there is one volume."""
    header, (pages, *plane) = _ScanImageHeader(file.pages.first), image.data.shape
    if len(plane) != 2:
        return image
    saved = re.findall("[0-9]+", header.text("channelSave", "channelsSave"))
    channels = header.count("numberOfChannelsSave") or len(saved) or 1
    averaged = header.count("logAverageFactor", "loggingAverageFactor", "acqNumAveragedFrames", "numAvgFramesSave") or 1
    is_fast, frames = header.is_on("hFastZ.enable", "fastZEnable"), pages // channels
    cycle = _cycle(header, frames, averaged, is_fast)
    # A long acquisition is split into files without regard to its volumes.
    earlier = max(0, header.count("frameNumberAcquisition", "frameNumbers") - 1) // averaged
    skipped = -earlier % cycle.length
    volumes = (frames - skipped + cycle.flyback) // cycle.length
    if volumes < 1:
        return replace(image, warnings=shortfall(pages, channels * (skipped + cycle.kept), "pages of a volume"))
    starts = (skipped + cycle.length * np.arange(volumes)) * channels
    chosen = np.add.outer(starts, np.arange(cycle.kept * channels)).ravel()
    sizes = {"T": volumes, "Z": cycle.slices, "Q": cycle.repeats, "C": channels}
    interval = _frame_time(header) * (averaged * cycle.length if is_fast or cycle.length == 1 else np.nan)
    if volumes == 1:
        sizes, interval = {"Z": cycle.slices, "T": cycle.repeats, "C": channels}, _frame_time(header) * averaged
    lead = {axis: size for axis, size in sizes.items() if size > 1}
    warnings = image.warnings
    if left_out := max(0, skipped - cycle.flyback) + max(0, frames - skipped - volumes * cycle.length):
        warnings += (messages.PARTIAL_VOLUME(count=left_out),)
    elif cycle.slices > 1 and not earlier and frames * averaged < (header.count("logFramesPerFile") or np.inf):
        warnings += shortfall(volumes, header.count("actualNumVolumes"), "volumes")
    data = lazy_planes(
        image.files[0], partial(_read_page, image.data, chosen), (*lead.values(), *plane), 2, image.data.dtype
    )
    return stored_image(
        data,
        "".join(lead) + "YX",
        {**image.calibration.spacing, "Z": _z_step(header, cycle), "T": interval},
        optics=optics_from(channels, modes=["multiphoton"]),
        files=image.files,
        notes=("it was taken for two-photon, as is usual with ScanImage",),
        warnings=warnings,
    )


def _cycle(header: _ScanImageHeader, frames: int, averaged: int, is_fast: bool) -> _Cycle:
    slices = header.count("actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices")
    if slices < 2 or header.text("hStackManager.enable") == "false":
        return _Cycle()
    if kept := header.count("numFramesPerVolume") if header.text("numFramesPerVolumeWithFlyback") else 0:
        flyback = max(0, header.count("numFramesPerVolumeWithFlyback") - kept)
        return _Cycle(slices, max(1, kept // slices // averaged), flyback)
    if is_fast:
        discards = header.is_on("discardFlybackFrames", "fastZDiscardFlybackFrames")
        return _Cycle(slices, 1, discards * header.count("numDiscardFlybackFrames", "fastZNumDiscardFrames"))
    repeats = header.count("framesPerSlice", "acqNumFrames", "numberOfFrames") // averaged
    return _Cycle(slices, max(1, repeats or frames // slices))


def _frame_time(header: _ScanImageHeader) -> float:
    return 1 / (header.number("scanFrameRate", "frameRate") or np.nan)


def _z_step(header: _ScanImageHeader, cycle: _Cycle) -> float | None:
    """Return the step between the heights that were visited. The one that was typed goes stale in a bounded stack."""
    heights = list(dict.fromkeys(map(number, re.split("[ ;]+", header.text("hStackManager.zs").strip("[]")))))
    if len(heights) == cycle.slices > 1:
        return even_step(heights)
    return header.number("actualStackZStepSize", "stackZStepSize", "zStepSize")


def _read_page(pages: Any, chosen: np.ndarray, index: int, window: Window) -> np.ndarray:
    return read_part(pages, (int(chosen[index]), *window))
