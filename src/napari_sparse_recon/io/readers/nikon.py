"""This module reads Nikon .nd2."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ...core.calibration import even_step, microns, seconds
from ..lazy import SharedFileHandle, Window, lazy_planes
from ..stored import StoredImage, choose_series, distinct_letters, stored_image
from .optics import NIKON, channels_from, from_parts, optics_from

_SOURCE_OR_LINE = r"MultiLaser\(([^()\r\n]*)\)|ExW: ?([0-9.]+);[^\r\n]{0,80}?\b(On|Off)\b"
_LAMPS = r"(?i)led|lida|spectra|aura|sola|niji|x-?cite|\bpe-"
"""These are makes of LED, which the text calls lasers too."""


def read_nd2(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    with nd2.ND2File(path) as file:
        sizes, dtype = dict(file.sizes), file.dtype
        channels = getattr(file.metadata, "channels", None) or []
        spacing = _spacing(file, channels)
        positions = _positions(file)
        texts = _channel_texts(str(file.text_info.get("description", "")), len(channels))
    frame = tuple(size for axis, size in sizes.items() if axis in "CYXS")
    read = partial(_read_frame, SharedFileHandle(path, nd2.ND2File), frame)
    data = lazy_planes(path, read, tuple(sizes.values()), len(frame), dtype)
    scope = channels[0].microscope if channels else None
    optics = optics_from(
        sizes.get("C", 1),
        emission=[microns(entry.channel.emissionLambdaNm, "nm") for entry in channels],
        excitation=list(map(_excitation, channels, texts)),
        na=scope and scope.objectiveNumericalAperture,
        index=scope and scope.immersionRefractiveIndex,
        modes=list(map(_mode, channels, texts)),
        pinhole_sizes=[entry.microscope.pinholeDiameterUm for entry in channels],
        magnification=scope and _magnification(scope, _mode(channels[0], texts[0])),
        microscope=NIKON,
    )
    names, colours = [entry.channel.name for entry in channels], [from_parts(entry.channel.color) for entry in channels]
    axes = distinct_letters([axis if len(axis) == 1 else None for axis in sizes])
    described = channels_from(sizes.get("C", 1), names, colours)
    return stored_image(data, axes, spacing, positions, optics=optics, channels=described)


def _magnification(scope: Any, mode: str) -> float | None:
    """Return the magnification up to the pinhole.

    A camera's zoom is a lens before the disc, and a scanner's is only a smaller sweep.
    """
    zoom = scope.zoomMagnification if "spinning" in mode.lower() else None
    return scope.objectiveMagnification and scope.objectiveMagnification * (zoom or 1)


def _positions(file: Any) -> list[dict[str, float | None]]:
    if file.is_legacy:
        return []
    frames = (file.frame_metadata(index * _stride(file, "P")) for index in range(file.sizes.get("P", 1)))
    stages = [frame.channels[0].position.stagePositionUm for frame in frames]
    return [{"Z": stage.z or None, "Y": stage.y or None, "X": stage.x or None} for stage in stages]


def _stride(file: Any, axis: str) -> int:
    """Return how many frames lie between the steps along an axis."""
    loops = [name for name in file.sizes if name not in "CYXS"]
    return math.prod(file.sizes[name] for name in loops[loops.index(axis) + 1 :]) if axis in loops else 0


def _channel_texts(description: str, count: int) -> list[str]:
    """Return what the description says of each channel. With several, each part begins with "Plane #"."""
    parts = re.split(r"^\s*Plane #[0-9]+:", description, flags=re.MULTILINE)
    if len(parts) == count + 1:
        return parts[1:]
    return [description if count == 1 else ""] * count


def _excitation(entry: Any, text: str) -> float | None:
    """Return a channel's excitation wavelength.

    The library gives the first line of a multi-line laser. The text tells which were on, in each source of light.

    Lines that are left on behind a closed shutter, or in a lamp beside a confocal's laser, did not make the image.
    """
    is_confocal = re.search("(?i)confocal|spinning", _mode(entry, text))
    closed, lit, source = set(re.findall(r"Shutter\(([^()\r\n]*)\): ?Closed", text)), [], ""
    for heading, wavelength, state in re.findall(_SOURCE_OR_LINE, text):
        source = heading or source
        if wavelength and source not in closed and not (is_confocal and re.search(_LAMPS, source)):
            lit.append((wavelength, state))
    if not lit:
        return microns(entry.channel.excitationLambdaNm, "nm")
    lines = {wavelength for wavelength, state in lit if state == "On"}
    return microns(lines.pop(), "nm") if len(lines) == 1 else None


def _mode(entry: Any, text: str) -> str:
    """Return a channel's kind of microscopy.

    Behind a spinning disc, the file's own flags still say camera. Most other flags name a contrast or a detector.
    """
    if re.search("CSU[^\r\n]{0,80}Observation Mode: Confocal", text):
        return "spinning disc"
    flags = entry.microscope.modalityFlags
    kinds = [flag for flag in flags if re.search("(?i)confocal|photon|sheet|sim|bright", flag)]
    return " ".join(kinds) or ("widefield" if "camera" in flags else "")


def _spacing(file: Any, channels: list[Any]) -> dict[str, float | None]:
    spacing: dict[str, float | None] = {}
    if channels:
        volume = channels[0].volume
        steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        spacing = {axis: step for axis, step, calibrated in steps if calibrated}
    if file.sizes.get("T", 1) > 1 and not file.is_legacy:
        # The period that was asked for may be zero, or shorter than the microscope managed.
        stride = _stride(file, "T")
        stamps = (file.frame_metadata(index * stride).channels[0].time for index in range(min(file.sizes["T"], 32)))
        spacing["T"] = seconds(even_step([stamp.relativeTimeMs for stamp in stamps]), "ms")
    return spacing


def _read_frame(shared: SharedFileHandle, frame: tuple[int, ...], number: int, window: Window) -> np.ndarray:
    with shared.borrow() as file:
        return np.array(file.read_frame(number).reshape(frame)[window])  # the frame is a view of the open file
