"""This module reads Zeiss .czi."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...core.calibration import Channel, Optics
from ...core.units import even_step, microns, number
from ..faults import CUT_SHORT, FormatError
from ..lazy import SharedFileHandle, Window, lazy_planes
from ..stored import StoredImage, choose_series, distinct_letters, stored_image
from .channels import channels_from, from_hex
from .czi_blocks import assembled_scenes
from .czi_scenes import IS_REWRITE, Scene, library_scenes, open_czi
from .optics import optics_from

_LETTERS = {"S": "P", "T": "T", "C": "C", "Z": "Z"}


def read_czi(path: Path, series: int | None) -> StoredImage:
    with open_czi(path) as file:
        if max((entry.file_position for entry in file.subblock_directory), default=0) >= path.stat().st_size:
            raise FormatError(CUT_SHORT)
        scenes = library_scenes(file) if IS_REWRITE else assembled_scenes(file)
        metadata = ElementTree.fromstring(file.metadata() or "<none/>")
    series_count = 1
    if series is not None or len({(scene.plane, str(scene.steps)) for scene in scenes}) != 1:
        scenes, series_count = [scenes[choose_series(len(scenes), series)]], len(scenes)
    first = scenes[0]
    counts = {"S": len(scenes)} | {axis: len(values) for axis, values in first.steps.items()}
    lead, plane = {axis: count for axis, count in counts.items() if count > 1}, first.plane[: 2 + (first.plane[2] > 1)]
    read = partial(_read_plane, SharedFileHandle(path, open_czi), scenes, counts)
    dtype = np.result_type(*{scene.dtype for scene in scenes})
    data = lazy_planes(path, read, (*lead.values(), *plane), len(plane), dtype, in_parts=True)
    axes = distinct_letters([*map(_LETTERS.get, lead), *"YXS"[: len(plane)]])
    spacing, count = _spacing(metadata), counts.get("C", 1)
    positions = [_position(metadata, scene, spacing) for scene in scenes]
    optics, channels = _optics(metadata, count), _channels(metadata, count)
    return stored_image(data, axes, spacing, positions, optics=optics, channels=channels, series_count=series_count)


def _read_plane(
    shared: SharedFileHandle, scenes: Sequence[Scene], counts: Mapping[str, int], number: int, window: Window
) -> np.ndarray:
    at = dict(zip(counts, map(int, np.unravel_index(number, [*counts.values()])), strict=True))
    scene = scenes[at["S"]]
    with shared.borrow() as file:
        plane = scene.read(file, {axis: values[at[axis]] for axis, values in scene.steps.items()}, window[:2])
    return plane[..., window[2] if len(window) > 2 else 0]


def _position(
    metadata: ElementTree.Element, scene: Scene, spacing: Mapping[str, float | None]
) -> dict[str, float | None]:
    """Return where a scene begins on the stage. The file gives a scene's centre."""
    described = metadata.find(f".//Image/Dimensions/S/Scenes/Scene[@Index='{scene.number}']")
    if described is None:
        return {}
    stage = described.find("Positions/Position")
    place = {axis: number(stage.get(axis)) for axis in "ZYX"} if stage is not None else {}
    if listed := described.findtext("CenterPosition"):
        place |= dict(zip("XY", map(number, listed.split(",")), strict=False))
    for axis, size in zip("YX", scene.plane, strict=False):
        if (centre := place.get(axis)) is not None:
            place[axis] = centre - (spacing.get(axis) or 0) * (size - 1) / 2
    return place


def _spacing(metadata: ElementTree.Element) -> dict[str, float | None]:
    distances = metadata.iterfind(".//Scaling/Items/Distance")
    spacing = {entry.get("Id", ""): microns(entry.findtext("Value"), "m") for entry in distances}
    times = ".//Image/Dimensions/T/Positions/"
    offsets = [number(offset) for offset in metadata.findtext(times + "List/Offsets", "").split()]
    return spacing | {"T": even_step(offsets) or number(metadata.findtext(times + "Interval/Increment"))}


def _channels(metadata: ElementTree.Element, count: int) -> tuple[Channel, ...]:
    recorded = metadata.findall(".//Information/Image/Dimensions/Channels/Channel")
    shown = metadata.findall(".//DisplaySetting/Channels/Channel") or recorded
    names = [channel.get("Name") for channel in recorded or shown]
    return channels_from(count, names, [from_hex(channel.findtext("Color")) for channel in shown])


def _objective(metadata: ElementTree.Element) -> ElementTree.Element:
    """Return the objective that took the image. Where there are several, none is better than a guess."""
    listed = metadata.findall(".//Information/Instrument/Objectives/Objective")
    reference = metadata.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    used = [entry for entry in listed if reference is not None and entry.get("Id") == reference.get("Id")] or listed
    return used[0] if len(used) == 1 else ElementTree.Element("none")


def _optics(metadata: ElementTree.Element, count: int) -> Optics:
    channels = metadata.findall(".//Information/Image/Dimensions/Channels/Channel")
    objective = _objective(metadata)
    return optics_from(
        count,
        emission=[microns(channel.findtext("EmissionWavelength"), "nm") for channel in channels],
        excitation=[microns(channel.findtext("ExcitationWavelength"), "nm") for channel in channels],
        na=objective.findtext("LensNA"),
        index=metadata.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex"),
        immersion=objective.findtext("Immersion"),
        pinholes=[channel.findtext("PinholeSizeAiry") for channel in channels],
        modes=[channel.findtext("AcquisitionMode", "") for channel in channels],
    )
