"""This module makes the attributes with which OME-Zarr 0.4 describes an image."""

import colorsys
from typing import Any

import numpy as np

from .arrangement import Arrangement
from .ome_description import shown_channels
from .parts import chunk_windows, middle_index, read_part
from .stored import StoredImage

_VERSION = "0.4"
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_UNITS = {"µm": "micrometer", "s": "second"}
_SAMPLE_SIDE = 2048
_MOST_COLOURS = 4096
"""A list of more would take a viewer longer to read than the labels."""
_GOLDEN_TURN = (5**0.5 - 1) / 2
"""Hues that step by this stay the farthest apart."""


def multiscale(image: StoredImage, name: str, arrangement: Arrangement, position: int, levels: int) -> dict[str, Any]:
    units = dict(zip(image.axes, image.units, strict=True))
    steps, starts = (dict(zip(image.axes, each, strict=True)) for each in image.placement(position))
    own = {axis: axis if group == axis else "" for axis, group in arrangement.zarr_axes.items()}
    axes = [
        {"name": axis.lower(), "type": _TYPES.get(axis), "unit": _UNITS.get(units.get(ours, ""))}
        for axis, ours in own.items()
    ]
    datasets = []
    for level in range(levels):
        scale, translation = [], []
        for axis, ours in own.items():
            step, factor = float(steps.get(ours, 1)), 2**level if axis in "YX" else 1
            scale.append(step * factor)
            # A mean lies in the middle of its pixels, and a sample at the first of them.
            translation.append(starts.get(ours, 0.0) + (0 if image.labels else step * (factor - 1) / 2))
        transformations = [{"type": "scale", "scale": scale}]
        if any(translation):
            transformations.append({"type": "translation", "translation": translation})
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
    return {
        "version": _VERSION,
        "name": f"{name} {position}" if arrangement.image_count > 1 else name,
        "axes": [{key: value for key, value in entry.items() if value} for entry in axes],
        "datasets": datasets,
        "type": "nearest" if image.labels else "mean",
    }


def rendering(image: StoredImage, arrangement: Arrangement) -> dict[str, Any]:
    """Return the channels.

    The standard asks for a range to show, which is taken from the middle of the middle plane.
    """
    middle, listed = middle_index(image.axes, image.data.shape, _SAMPLE_SIDE), []
    for number, channel in enumerate(shown_channels(image, arrangement)):
        index = [number if axis == arrangement.channel else part for axis, part in zip(image.axes, middle, strict=True)]
        values = np.nan_to_num(np.real(read_part(image.data, tuple(index))), posinf=0, neginf=0)
        low, high = float(values.min()), float(values.max())
        window = {"min": low, "max": high, "start": low, "end": high}
        colour = (channel.colour or "#ffffff")[1:].upper()
        listed.append({"label": channel.name, "color": colour, "window": window, "active": True})
    return {"channels": listed} if listed else {}


def label_attributes(labels: Any) -> dict[str, Any]:
    """Return the attributes of labels, with a colour for each value in this Zarr array but the background's."""
    values: set[int] = set()
    for window in chunk_windows(labels.shape, labels.chunks):
        values.update(map(int, np.unique(labels[window])))
        if len(values) > _MOST_COLOURS:
            return {"version": _VERSION}
    colours = [{"label-value": value, "rgba": _label_colour(value)} for value in sorted(values - {0})]
    return {"version": _VERSION, "colors": colours} if colours else {"version": _VERSION}


def _label_colour(value: int) -> list[int]:
    return [round(255 * part) for part in colorsys.hsv_to_rgb(value * _GOLDEN_TURN % 1, 0.7, 1)] + [255]
