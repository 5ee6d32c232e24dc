"""This module writes a second description on a TIFF's first page, for ImageJ's own opener, which knows nothing of
OME-XML.

Without it, ImageJ takes all pages for one stack, and opens only the first if an extra has another size or type. With
it, ImageJ reads the stated number of planes from where the first begins. Programs that know OME use the first
description, and ImageJ the last. Micro-Manager's files do the same.
"""

import math
from typing import Any

import numpy as np
import tifffile

from .arrangement import Arrangement
from .ome_description import shown_channels
from .stored import StoredImage

IMITATED_VERSION = "1.11a"
"""This is what programs other than ImageJ call themselves."""


def imagej_description(image: StoredImage, arrangement: Arrangement) -> str:
    """Return the description for planes that follow each other without a gap, in the order PTZC.

    Positions run along ImageJ's frames.
    """
    times, channels, depth = arrangement.five_sizes[:3]
    frames = times * arrangement.image_count
    steps = {axis: step for axis, step in image.calibration.spacing.items() if arrangement.keeps(axis)}
    lines: dict[str, Any] = {"ImageJ": IMITATED_VERSION, "images": frames * channels * depth}
    lines |= {"channels": channels, "slices": depth, "frames": frames, "hyperstack": "true"}
    if channels > 1:
        lines["mode"] = "composite" if _colours(image, arrangement) else "grayscale"
    if resolution(image, arrangement):
        lines |= {"unit": "um", "spacing": steps.get("Z")}  # ImageJ converts the resolution's centimetres to this
    lines["finterval"] = steps.get("T")
    if image.encoding:
        lines |= {"cf": 0, "c0": image.encoding.offset, "c1": image.encoding.step, "vunit": "value"}
    return "".join(f"{key}={value}\n" for key, value in lines.items() if value is not None)


def imagej_tags(image: StoredImage, arrangement: Arrangement) -> Any:
    """Return the channels' lookup tables."""
    tables = [*map(_lookup_table, _colours(image, arrangement))]
    return tifffile.imagej_metadata_tag({"LUTs": tables}, "<") if len(tables) > 1 else ()


def resolution(image: StoredImage, arrangement: Arrangement) -> dict[str, Any]:
    """Return the arguments for TIFF's own tags, if those can hold the pixel size."""
    known = image.calibration.spacing
    per_cm = [1e4 / known.get(axis, math.inf) if arrangement.keeps(axis) else 0 for axis in "XY"]
    return {"resolution": per_cm, "resolutionunit": "CENTIMETER"} if all(1e-6 < n < 1e9 for n in per_cm) else {}


def _colours(image: StoredImage, arrangement: Arrangement) -> list[str]:
    colours = [channel.colour or "" for channel in shown_channels(image, arrangement)]
    return colours if all(colours) else []


def _lookup_table(colour: str) -> np.ndarray:
    return np.rint(np.outer(list(bytes.fromhex(colour[1:])), np.linspace(0, 1, 256))).astype(np.uint8)
