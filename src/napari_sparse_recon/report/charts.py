"""This module lays out a report's charts: a value across the files, and the map of a plate."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.settings import rounded
from ..io.listing import natural_key
from ..io.wells import WellSite
from .entries import Entry
from .fitted_values import ValueSeries
from .summary import in_words

WIDTH, HEIGHT = 280, 80
"""This is the size of a chart's area, in CSS pixels."""
_MOST_LINKED = 100
"""Of more points than these, only the odd ones are links. The others are one path, which is far quicker to draw."""
_LOGARITHMIC_FROM = 20
"""Positive values whose largest is this many times their smallest get a logarithmic axis."""
_ROWS = [WellSite.numbered(row, 1, 1).row for row in range(1, 33)]
_COLUMNS = [str(column) for column in range(1, 49)]
"""These are the rows and the columns of a plate of 1536 wells."""


@dataclass(frozen=True)
class ChartPoint:
    """This is one result in a chart."""

    x: float
    y: float
    number: int
    is_odd: bool


@dataclass(frozen=True)
class ValueChart:
    """This chart has a point for each result, in the order of the inputs."""

    series: ValueSeries
    linked: Sequence[ChartPoint]
    others: str
    """This is the SVG path of the points that are no links."""
    median: float
    """This is the height of the median's line."""
    top: str
    bottom: str
    is_logarithmic: bool


def value_chart(series: ValueSeries, entry_count: int) -> ValueChart:
    """Return the chart of a numeric series whose values are not all alike."""
    values = np.array(list(series.values.values()), float)
    is_logarithmic = bool(0 < _LOGARITHMIC_FROM * values.min() <= values.max())
    scaled = np.log(values) if is_logarithmic else values
    heights = HEIGHT * (scaled.max() - scaled) / np.ptp(scaled)
    points = [
        ChartPoint(round(WIDTH * (number + 0.5) / entry_count, 1), round(height, 1), number, number in series.odd)
        for number, height in zip(series.values, heights.tolist(), strict=True)
    ]
    is_crowded = len(points) > _MOST_LINKED
    return ValueChart(
        series,
        [point for point in points if point.is_odd or not is_crowded],
        "".join(f"M{point.x} {point.y}h0" for point in points if is_crowded and not point.is_odd),
        round(float(np.median(heights)), 1),
        in_words(rounded(values.max())),
        in_words(rounded(values.min())),
        is_logarithmic,
    )


@dataclass(frozen=True)
class PlateMap:
    """This map has the worst entry of each well."""

    title: str
    rows: Sequence[str]
    columns: Sequence[str]
    wells: dict[tuple[str, str], Entry]


def plate_maps(ranked: Sequence[Entry]) -> list[PlateMap]:
    """Return a map of each plate that has several wells. The entries must be `ranked` from the worst."""
    plates: dict[str, dict[tuple[str, str], Entry]] = defaultdict(dict)
    for entry in ranked:
        if site := entry.site:
            plates[entry.plate].setdefault((site.row, site.column), entry)
    return [
        PlateMap(
            title, _span({row for row, _ in wells}, _ROWS), _span({column for _, column in wells}, _COLUMNS), wells
        )
        for title, wells in sorted(plates.items(), key=lambda plate: natural_key(plate[0]))
        if len(wells) > 1
    ]


def _span(names: set[str], usual: Sequence[str]) -> Sequence[str]:
    """Return the rows or the columns in order, with the unused ones between them if they have the usual names."""
    if not names <= set(usual):
        return sorted(names, key=natural_key)
    places = [usual.index(name) for name in names]
    return usual[min(places) : max(places) + 1]
