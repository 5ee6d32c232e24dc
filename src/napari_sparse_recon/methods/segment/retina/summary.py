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
    """This says where on the fundus the ETDRS grid lies, and why."""

    point: complex
    kind: Literal["fovea", "middle", "by hand"]


@dataclass(frozen=True)
class Examination:
    """This says how an eye was scanned, and what is measured in it."""

    eye: Eye | None
    pattern: ScanPattern
    layout: ScanLayout | None
    """It is None unless the scans cover an area, and their places are known."""
    thicknesses: Sequence[Thickness]
    unit: str

    def grid_centre(self, ilm: np.ndarray, rpe: np.ndarray) -> GridCentre:
        """Return the fovea, or else the middle of the scans. Doubtful lines count, as a hole lies in the fovea."""
        assert self.layout
        fovea = find_fovea(self.layout, np.abs(rpe - ilm))
        return GridCentre(0j, "middle") if fovea is None else GridCentre(fovea, "fovea")

    def row(self, profiles: Mapping[str, np.ndarray], centre: GridCentre | None) -> Cells:
        """Return the row of one eye, whose `profiles` have a row for each scan. A `layout` needs a `centre`."""
        is_corrected = bool(profiles["corrected"].any() or (centre and centre.kind == "by hand"))
        cells: Cells = {"eye": self.eye or "unknown", "pattern": self.pattern, "corrected": is_corrected}
        if centre:
            place = {"grid x (µm)": centre.point.real, "grid y (µm)": centre.point.imag}
            cells |= {"grid centre": centre.kind, **{name: round(value, 0) for name, value in place.items()}}
        for thickness in self.thicknesses:
            figures = self._figures(profiles[thickness.name], centre)
            cells |= {f"{thickness.title} {name}": value for name, value in figures.items()}
        return cells

    def sectors(self, values: np.ndarray, centre: GridCentre | None) -> dict[str, float]:
        """Return the mean of a thickness in each sector, by name. Only maps and circles have any."""
        if self.layout and centre:
            return named_sectors(sector_means(self.layout, values, centre.point), self.eye)
        return arc_means(values[0]) if self.pattern == "circle" else {}

    def _figures(self, values: np.ndarray, centre: GridCentre | None) -> dict[str, float]:
        known = values[np.isfinite(values)]
        lengths = {"mean": float(known.mean(dtype=float)) if known.size else np.nan} | self.sectors(values, centre)
        figures = {"measured": round(known.size / values.size, 4)}
        figures |= {f"{name} ({self.unit})": round(length, 2) for name, length in lengths.items()}
        if self.layout and centre:
            within = np.cumsum(sector_means(self.layout, values, centre.point) * SECTOR_AREAS) / 1e9
            figures |= {"volume in 3 mm (mm³)": round(within[4], 4), "volume in 6 mm (mm³)": round(within[8], 4)}
        return figures


def central_thickness(row: Cells) -> float:
    """Return the whole retina's thickness in the central sector of an eye's `row`, or NaN if it has none."""
    return float(row.get(f"{WHOLE.title} centre (µm)", np.nan))


def as_table(rows: Sequence[Cells]) -> np.ndarray:
    """Return rows with the same columns as a structured array."""
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return np.rec.fromarrays([*columns.values()], dtype=[(name, each.dtype) for name, each in columns.items()]).view(
        np.ndarray
    )
