"""This module sums up an eye in one row of a table: the sectors, the volume and the mean of each thickness."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ....core.calibration import Eye, ScanPattern
from .boundaries import WHOLE, Thickness
from .fundus import SECTOR_AREAS, ScanLayout, arc_means, find_fovea, named_sectors, sector_means

Cells = dict[str, str | float | bool]


@dataclass(frozen=True)
class GridCentre:
    """Says where on the fundus the ETDRS grid lies, and why."""

    point: complex
    kind: Literal["fovea", "middle", "by hand"]


@dataclass(frozen=True)
class Examination:
    """Says how an eye was scanned, and what is measured in it."""

    eye: Eye | None
    pattern: ScanPattern
    layout: ScanLayout | None
    """It is None unless the scans cover an area, and their places are known."""
    thicknesses: Sequence[Thickness]
    unit: str

    def grid_centre(self, thickness: np.ndarray) -> GridCentre:
        """Return the fovea in the whole retina's `thickness`, or else the middle of the scanned area."""
        assert self.layout
        fovea = find_fovea(self.layout, thickness)
        return GridCentre(0j, "middle") if fovea is None else GridCentre(fovea, "fovea")

    def row(self, profiles: Mapping[str, np.ndarray], centre: GridCentre | None) -> Cells:
        """Return the row of one eye. Each of its `profiles` has a row for each scan. With a `layout`, it has a `centre`."""
        is_corrected = bool(profiles["corrected"].any() or (centre and centre.kind == "by hand"))
        cells: Cells = {"eye": self.eye or "unknown", "pattern": self.pattern, "corrected": is_corrected}
        if centre:
            place = {"grid x (µm)": centre.point.real, "grid y (µm)": centre.point.imag}
            cells |= {"grid centre": centre.kind, **{name: round(value, 0) for name, value in place.items()}}
        for thickness in self.thicknesses:
            figures = self._figures(profiles[thickness.name], centre)
            cells |= {f"{thickness.title} {name}": value for name, value in figures.items()}
        return cells

    def _figures(self, values: np.ndarray, centre: GridCentre | None) -> dict[str, float]:
        known, volumes = values[np.isfinite(values)], {}
        lengths = {"mean": float(known.mean(dtype=float)) if known.size else np.nan}
        if self.pattern == "circle":
            lengths |= arc_means(values[0])
        elif self.layout and centre:
            means = sector_means(self.layout, values, centre.point)
            lengths |= named_sectors(means, self.eye)
            within = np.cumsum(means * SECTOR_AREAS) / 1e9
            volumes = {"volume in 3 mm (mm³)": round(within[4], 4), "volume in 6 mm (mm³)": round(within[8], 4)}
        rounded = {f"{name} ({self.unit})": round(length, 2) for name, length in lengths.items()}
        return {"measured": round(known.size / values.size, 4), **rounded, **volumes}


def central_thickness(row: Cells) -> float:
    """Return the whole retina's thickness in the central sector of an eye's `row`, or NaN if it has none."""
    return float(row.get(f"{WHOLE.title} centre (µm)", np.nan))


def as_table(rows: Sequence[Cells]) -> np.ndarray:
    """Return rows with the same columns as a structured array."""
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return np.rec.fromarrays([*columns.values()], dtype=[(name, each.dtype) for name, each in columns.items()]).view(np.ndarray)
