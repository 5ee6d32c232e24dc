"""This module reads what Micro-Manager records in its stacks and in NDTiff: a summary, and some JSON with each
plane.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...core.calibration import Channel
from ...core.units import even_step, number, seconds
from .channels import channels_from, from_integer

_MOST_TIMES = 32
"""At most so many time points are read to find the interval."""


class MicroManager:
    """This class reads the spacing, the positions and the channels that Micro-Manager recorded."""

    def __init__(self, file: Any, series: Any, sizes: Mapping[str, int]) -> None:
        self._series, self._sizes, self._folder = series, sizes, Path(file.filehandle.dirname)
        self._summary = (file.micromanager_metadata or {}).get("Summary") or {}
        self._first = _json_of(file.pages.first)
        listed = tifffile.read_ndtiff_index(self._folder / "NDTiff.index") if series.kind == "ndtiff" else ()
        self._index = {(entry[1], entry[2]): entry for entry in listed}
        """These are NDTiff's entries, by the file and the offset of their pixels."""

    def spacing(self) -> dict[str, float | None]:
        pixel = number(self._first.get("PixelSizeUm")) or number(self._summary.get("PixelSize_um"))
        # A script, which writes NDTiff, sets its own steps, and the summary knows nothing of them.
        heights = [_stage(self._plane(Z=z))["Z"] for z in range(self._sizes.get("Z", 0))] if self._index else []
        z_step = even_step(heights) or number(self._summary.get("z-step_um"))
        return {"X": pixel, "Y": pixel, "Z": z_step, "T": self._interval()}

    def _interval(self) -> float | None:
        """Return the interval that was achieved. The summary has the one that was asked for, which may be shorter."""
        count = min(self._sizes.get("T", 0), _MOST_TIMES)
        times = [seconds(self._plane(T=t).get("ElapsedTime-ms"), "ms") for t in range(count)]
        steps = [later - time for time, later in pairwise(times) if time is not None and later is not None]
        return float(f"{np.median(steps):.9g}") if steps else seconds(self._summary.get("Interval_ms"), "ms")

    def positions(self) -> list[dict[str, float | None]]:
        return [_stage(self._plane(P=position)) for position in range(self._sizes.get("P", 1))]

    def channels(self) -> tuple[Channel, ...]:
        indexed = dict.fromkeys(entry[0].get("channel") for entry in self._index.values())
        names = [name for name in indexed if isinstance(name, str)] or self._summary.get("ChNames") or ()
        colours = [from_integer(colour) for colour in self._summary.get("ChColors") or ()]
        return channels_from(self._sizes.get("C", 1), names, colours)

    def _plane(self, **place: int) -> Mapping[str, Any]:
        """Return what is recorded of the first plane at this place, if it was acquired."""
        lead = {axis: size for axis, size in self._sizes.items() if axis not in "YXS"}
        page_number = np.ravel_multi_index([place.get(axis, 0) for axis in lead], [*lead.values()]) if lead else 0
        with suppress(OSError, ValueError, IndexError, KeyError):  # the pixels are of use without it
            if (page := self._series[int(page_number)]) is None:
                return {}
            handle = page.parent.filehandle
            if self._index:
                *_, offset, length, _ = self._index[handle.name, page.dataoffsets[0]]
                return dict(json.loads(np.fromfile(handle.path, np.uint8, length, offset=offset).tobytes()))
            with tifffile.TiffFile(handle.path) as own:
                own.filehandle.seek(page.offset)
                return _json_of(tifffile.TiffPage(own, 0))
        return {}


def _json_of(page: Any) -> Mapping[str, Any]:
    found = page.tags.valueof("MicroManagerMetadata")
    return found if isinstance(found, dict) else {}


def _stage(plane: Mapping[str, Any]) -> dict[str, float | None]:
    return {axis: number(plane.get(f"{axis}Position_um_Intended", plane.get(f"{axis}PositionUm"))) for axis in "ZYX"}
