"""Leica .lif."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import liffile
import numpy as np
from PIL import ImageColor

from ...core.calibration import Channel, Optics
from ...core.units import even_step, microns
from ..lazy import Reopened, Window, lazy_planes
from ..stored import StoredImage, choose_series, distinct_letters, stored_image
from .channels import channels_from, from_parts
from .optics import objective_from_name, optics_from

_LETTERS = {"M": "P", **{axis: axis for axis in "TCZYXS"}}
_LOOKUP_TABLES = {"green": "lime", "gray": "white"}


def read_lif(path: Path, series: int | None) -> StoredImage:
    with liffile.LifFile(path) as file:
        index, notes = choose_series(len(file.images), series)
        image = file.images[index]
        sizes, dtype = dict(image.sizes), image.dtype
        if image.memory_block.offset + math.prod(sizes.values()) * dtype.itemsize > path.stat().st_size:
            raise ValueError("it is cut short")
        steps = {axis: even_step(list(values)) for axis, values in image.coords.items() if axis in "TZYX"}
        positions = _positions(image.xml_element, sizes.get("M", 1))
        optics, channels = (
            _optics(image.xml_element, sizes.get("C", 1)),
            _channels(image.xml_element, sizes.get("C", 1)),
        )
    plane_ndim = min(2 + ("S" in sizes), len(sizes))
    read = partial(_read_plane, Reopened(path, liffile.LifFile), index, dict(list(sizes.items())[:-plane_ndim]))
    data = lazy_planes(path, read, tuple(sizes.values()), plane_ndim, dtype)
    spacing = {axis: step if axis == "T" else microns(step, "m") for axis, step in steps.items()}
    axes = distinct_letters([_LETTERS.get(axis) for axis in sizes])
    return stored_image(data, axes, spacing, positions, optics=optics, channels=channels, notes=notes)


def _read_plane(shared: Reopened, index: int, lead: dict[str, int], number: int, window: Window) -> np.ndarray:
    place = dict(zip(lead, map(int, np.unravel_index(number, tuple(lead.values()))), strict=True)) if lead else {}
    with shared.borrow() as file:
        return np.asarray(file.images[index].frame(**place)[window])


def _positions(described: Any, count: int) -> list[dict[str, float | None]]:
    """Of each tile, or else of the stage."""
    tiles = described.findall(".//Attachment[@Name='TileScanInfo']/Tile")
    if len(tiles) == count:
        return [{axis: microns(tile.get(f"Pos{axis}"), "m") or None for axis in "ZYX"} for tile in tiles]
    stages = described.findall(".//*[@StagePosX]")[: count == 1]
    return [{axis: microns(stage.get(f"StagePos{axis}"), "m") or None for axis in "YX"} for stage in stages]


def _channels(described: Any, count: int) -> tuple[Channel, ...]:
    tables = [entry.get("LUTName", "").lower() for entry in described.iterfind(".//Channels/ChannelDescription")]
    names = [_LOOKUP_TABLES.get(table, table) for table in tables]
    colours = [from_parts(ImageColor.getrgb(name)) if name in ImageColor.colormap else None for name in names]
    return channels_from(count, colours=colours)


def _optics(described: Any, count: int) -> Optics:
    confocal = described.find(".//ATLConfocalSettingDefinition")
    settings = described.find(".//ATLCameraSettingDefinition") if confocal is None else confocal
    if settings is None:
        return Optics()
    named = objective_from_name(settings.get("ObjectiveName", ""))
    return optics_from(
        count,
        na=settings.get("NumericalAperture") or named["na"],
        index=settings.get("RefractionIndex"),
        immersion=named["immersion"],
        modes=["widefield" if confocal is None else "confocal"],
        pinholes=[settings.get("PinholeAiry")],
    )
