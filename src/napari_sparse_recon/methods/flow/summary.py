"""This module measures what follows from all frames of a solved field together: its planes and its statistics."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core.checks import as_float32
from ...core.messages import Place, Remark, gather
from ...core.records import by_position
from ...core.result import Result
from . import messages
from .components import parse_components
from .curves import flow_curves
from .phase_contrast.scan import as_velocity, unwrapped_like
from .planes import CrossSection, MeasuringPlanes
from .settings import FlowSettings
from .total_variation import NORMS
from .turbulence import FlowStatistics, series_statistics

Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class SolvedSeries:
    """This reads a result and its input frame by frame, at one `position` along the axes other than C, T and space."""

    result: Result
    given: Any
    region: Mapping[str, range]
    """This is the part of the input that the result covers."""
    settings: FlowSettings
    space: str
    position: Mapping[str, int]

    @property
    def frames(self) -> range:
        return self.region.get("T", range(1))

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.settings.steps(len(self.space))

    def planes(self) -> MeasuringPlanes:
        """Read the whole series, so that planes can be placed in it."""

        def series(frame: Callable[[int], np.ndarray]) -> np.ndarray:
            stacked = np.stack([frame(t) for t in range(len(self.frames))], 1)
            return parse_components(self.settings.components, len(stacked)).to_array_order(stacked)

        denoised = series(partial(self._read, self.result.data))
        # A total variation moves flow from a vessel to what is around it, unless that is masked.
        is_flattened = self.settings.method in NORMS and not self.settings.remove_background
        return MeasuringPlanes(denoised, self.spacing, series(self._unsmoothed) if is_flattened else denoised)

    def curves(self, planes: MeasuringPlanes, sections: Sequence[CrossSection]) -> Columns:
        """Return a row for each section in each frame, with where it lies."""
        columns = flow_curves(
            {"plane": np.arange(1, len(sections) + 1)},
            [planes.measure(section) for section in sections],
            self.frames,
            self.settings,
            through_area=len(self.space) == 3,
        )
        for prefix, vectors in (("", [s.point for s in sections]), ("normal_", [s.normal for s in sections])):
            rows = np.repeat(np.reshape(vectors, (-1, len(self.space))), len(self.frames), 0)
            columns |= {prefix + axis: column for axis, column in zip(self.space.lower(), rows.T, strict=True)}
        return columns

    def statistics(self) -> FlowStatistics:
        return series_statistics(self._measured_and_denoised, len(self.frames))

    def profile(self, statistics: FlowStatistics, line: Sequence[float]) -> Columns:
        """Return the statistics along a `line`, with the components named by the axes that they point along."""
        named = str(parse_components(self.settings.components, len(statistics.mean)))
        return statistics.profile(line, self.spacing, "".join(filter(str.isalpha, named)))

    def _unsmoothed(self, t: int) -> np.ndarray:
        """Return a frame as measured, but scaled, unwrapped and filled in as the result is."""
        measured, denoised = self._measured_and_denoised(t)
        velocity = unwrapped_like(denoised, as_velocity(measured, self.settings), self.settings)
        return np.where(np.isnan(velocity), denoised, velocity)

    def _measured_and_denoised(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a frame of the input, with NaN for what was masked or replaced, and that of the result."""
        denoised = self._read(self.result.data, t)
        is_measured = denoised.any(0)  # a result is exactly zero outside its fluid
        if "replaced" in self.result.extras:
            is_measured &= self._read(self.result.extras["replaced"], t, without="C") == 0
        return np.where(is_measured, as_float32(self._read(self.given, t, is_input=True)), np.nan), denoised

    def _read(self, array: Any, t: int, *, without: str = "", is_input: bool = False) -> np.ndarray:
        """Return a frame (C, *space) of the input, or of an output that may be `without` some of the result's axes."""
        axes, where = self.result.axes.replace(without, ""), {**self.position, "T": self.frames[t]}
        index = [where[a] - (0 if is_input else self.region[a].start) if a in where else slice(None) for a in axes]
        kept = [axis for axis in axes if axis not in where]
        return np.asarray(array[tuple(index)]).transpose([kept.index(a) for a in "C" + self.space if a in kept])


def cut_off_planes(sections: Sequence[CrossSection]) -> list[Remark]:
    """Return a warning if the edge of the field cuts off the vessel in any of the sections."""
    numbers = [str(number) for number, section in enumerate(sections, 1) if section.is_cut_off]
    return [messages.PLANE_CUT_OFF(planes=", ".join(numbers))] if numbers else []


def summarise(
    result: Result, given: Any, region: Mapping[str, range], settings: FlowSettings, space: str, *, is_piv: bool
) -> Result:
    """Return the result with its table, its statistics, and for PIV the balance of its fluctuation energy."""
    others = {axis: span for axis, span in region.items() if axis not in "CT" + space}
    tables: list[tuple[Place, Columns]] = []
    maps: list[Columns] = []
    notes: list[tuple[Place, Remark]] = []
    warnings: list[tuple[Place, Remark]] = []
    positions = [dict(zip(others, indices, strict=True)) for indices in itertools.product(*others.values())]
    for position in positions:
        series, table = SolvedSeries(result, given, region, settings, space, position), None
        if settings.planes:
            planes = series.planes()
            sections = [planes.place(plane) for plane in settings.plane_list]
            table = series.curves(planes, sections)
            warnings += [(position, warning) for warning in cut_off_planes(sections)]
        if is_piv and (len(series.frames) > 1 or settings.profile or settings.statistics):
            statistics = series.statistics()
            maps += [statistics.maps()] if settings.statistics else []
            table = series.profile(statistics, settings.profile) if settings.profile else table
            balance = {"removed": statistics.removed, "noise": statistics.noise}
            if statistics.loses_flow:
                warnings.append((position, messages.ENERGY_LOST(**balance)))
            elif statistics.removed and not np.isnan(statistics.noise):
                notes.append((position, messages.ENERGY_REMOVED(**balance)))
        if table:
            tables.append((position, table))
    extras, leading = dict(result.extras), tuple(map(len, others.values()))
    for name in maps[0] if maps else ():
        extras[name] = np.reshape([each[name] for each in maps], leading + maps[0][name].shape)
    if tables:
        extras["table"] = by_position(tables)
    return replace(
        result,
        extras=extras,
        notes=result.notes + gather(notes, len(notes)),
        warnings=result.warnings + gather(warnings, len(positions)),
    )
