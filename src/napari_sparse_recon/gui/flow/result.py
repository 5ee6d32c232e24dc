"""This module measures a denoised field, plots its flow curves, traces it, splits it and exports it."""

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
import pyqtgraph
from qtpy.QtWidgets import QLabel, QVBoxLayout, QWidget

from ...core.result import Result
from ...engine.execution.run import Run
from ...engine.storage.result_file import filled_vectors
from ...io.flow.field import FlowField
from ...io.parts import materialize
from ...methods.flow.components import parse_components
from ...methods.flow.quantities import rate_unit, scattered_seeds, trace_streamlines
from ...metrics.flow import cross_sections, flow_rate, rms_divergence
from ..controls.plot import Plot
from ..layers.placement import overlay
from ..layers.raster import indices_in
from ..layers.record import ASIDE, KEY, SEPARATOR
from .layers import FlowLayers, as_velocity, without_components

_SHOWN = 4
"""So many vessels are shown. The saved table has them all."""


class FlowCurves(QWidget):
    """This plot has a curve and a net volume for each of the vessels with the most flow, in the colours of their
    outlines.
    """

    def __init__(self) -> None:
        super().__init__()
        self.plot, self.key = Plot(150), QLabel()
        self.key.setWordWrap(True)
        self.table: Any = ()
        self._cursor = pyqtgraph.InfiniteLine(pen="#888")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.plot)
        layout.addWidget(self.key)

    def show_table(self, table: np.ndarray, outlines: Any) -> None:
        self.table = table
        self.plot.clear()
        self.plot.addItem(self._cursor, ignoreBounds=True)
        self.plot.addLine(y=0, pen="#888")
        self.key.setText("No vessel was found.")
        if not len(table):
            return
        vessels = [table[table["vessel"] == number] for number in np.unique(table["vessel"])]
        vessels.sort(key=lambda rows: -np.abs(rows["flow_rate"]).sum())
        is_timed, lines = not np.isnan(table["time"][0]), []
        for rows in vessels[:_SHOWN]:
            number = int(rows["vessel"][0])
            colour = pyqtgraph.mkColor(*(round(255 * part) for part in outlines.get_color(number)[:3]))
            self.plot.plot(
                rows["time" if is_timed else "frame"],
                rows["flow_rate"],
                pen=pyqtgraph.mkPen(colour, width=2),
                symbol="o" if len(rows) == 1 else None,
            )
            volume = np.format_float_positional(rows["net_volume"][0], 3, fractional=False, trim="-")
            lines.append(f'<span style="color: {colour.name()}">■</span>&nbsp;{number}:&nbsp;{volume}')
        for side, text in (("left", table["flow_rate_unit"][0]), ("bottom", "time (s)" if is_timed else "frame")):
            self.plot.getAxis(side).enableAutoSIPrefix(False)
            self.plot.setLabel(side, escape(text))
        self.key.setText(f"Net volume ({escape(table['net_volume_unit'][0])}) of vessel<br>" + " &nbsp; ".join(lines))

    def point_at(self, frame: int) -> None:
        if frame < len(self.table):  # the first vessel's rows come first
            time = self.table["time"][frame]
            self._cursor.setValue(frame if np.isnan(time) else time)


_SECTIONS, _FRAMES = 3, 5
"""These are the most vessels whose flow rate is told, and the most frames whose divergence is measured."""
_NET_SHARE = 0.2
"""This is a share of the flow in both directions. Where those nearly cancel, a change in per cent would say nothing."""


def before_and_after(run: Run, result: np.ndarray, position: Mapping[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the frame nearest to `position`, as it was given (but unwrapped) and as it came out: (components,
    *space).
    """
    job = run.job
    own = "C" + job.layout.frame.lstrip("CT")
    nearest = {a: int(np.clip(position.get(a, 0), span[0], span[-1])) for a, span in run.region.items() if a not in own}
    order = [[axis for axis in job.axes if axis in own].index(axis) for axis in own]
    components = parse_components(job.settings.components, job.sizes["C"])  # type: ignore[attr-defined]
    before = materialize(job.data[tuple(nearest.get(axis, slice(None)) for axis in job.axes)]).astype(np.float32)
    after = result[tuple(nearest[a] - run.region[a].start if a in nearest else slice(None) for a in job.axes)]
    before, after = before.transpose(order), after.transpose(order)
    settings = run.plans[0].settings
    before = as_velocity(before, settings)
    if venc := settings.venc:
        turn = 2 * np.reshape(venc, (-1, *(1,) * (after.ndim - 1))).astype(np.float32)
        before += turn * np.rint((after - before) / turn)
    return components.to_array_order(before), components.to_array_order(after)


def _fluid(result: np.ndarray) -> np.ndarray:
    """Return where the fluid is. A result is exactly zero outside its mask."""
    return np.asarray(result.any(0))


def divergence_report(run: Run, result: Result) -> str:
    """Return a sentence on the RMS divergence before and after.

    That of a series comes from a few frames spread over it.
    """
    if run.job.sizes["C"] == 1:
        return ""
    spans, figures = {axis: span for axis, span in run.region.items() if axis in "T" + run.job.outer_axes}, []
    for place in np.linspace(0, 1, min(_FRAMES, max(map(len, spans.values()), default=1))):
        pair = before_and_after(
            run, result.data, {a: span[round(place * (len(span) - 1))] for a, span in spans.items()}
        )
        spacing = run.job.settings.steps(pair[1].ndim - 1)  # type: ignore[attr-defined]
        figures.append(
            [rms_divergence(field, np.divide(spacing, min(spacing)).tolist(), _fluid(pair[1])) for field in pair]
        )
    figures = [pair for pair in figures if not np.isnan(pair).any()]
    if not figures:
        return ""
    before, after = np.sqrt(np.mean(np.square(figures), 0))
    return f"RMS divergence {before:.2g} → {after:.2g} per grid step."


class FlowResult:
    """This class measures, traces, splits and exports a denoised field."""

    def __init__(self, display: FlowLayers, result: Result) -> None:
        self.display, self.run, self.data = display, display.run, result.data
        self.spacing = display.spacing
        self.space = display.grid_axes[-len(self.spacing) :]
        known = display.source.image.calibration.spacing
        self.length_unit = "µm" if set(self.space) <= set(known) else ""
        self.velocity_unit = display.velocity_unit
        self.table, self._result = result.extras.get("table"), result

    def flow_rates(self, axis: str, index: int) -> str:
        """Return a report of the flow through each of the largest vessels that the plane cuts, in the frame on
        screen.
        """
        before, after = before_and_after(self.run, self.data, self._on_screen())
        number = self.space.index(axis)
        before, after = (np.take(field, [index], number + 1) for field in (before, after))
        before = np.where(np.isfinite(before), before, after)
        settings = self.display.settings
        is_calibrated = bool(settings.spacing and (self.length_unit or settings.velocity_unit))
        unit, factor = rate_unit(self.velocity_unit, is_calibrated, len(self.space) == 3)
        parts = []
        for section in cross_sections(_fluid(after), number, 0)[:_SECTIONS]:
            old, new = (factor * flow_rate(field, number, 0, self.spacing, section) for field in (before, after))
            rounded = (np.format_float_positional(rate, 4, fractional=False, trim="-") for rate in (old, new))
            both_ways = factor * flow_rate(np.abs(before), number, 0, self.spacing, section)
            is_net_flow = abs(old) > _NET_SHARE * both_ways
            parts.append(" → ".join(rounded) + (f" ({new / old - 1:+.1%})" if is_net_flow else ""))
        return "\n".join([f"Flow rate ({unit}), before → after:", *parts]) if parts else "No fluid in this plane."

    def add_streamlines(self, seed_layer: Any) -> int:
        """Add streamlines through the points of `seed_layer`, or else from all over the fluid, in the frame on
        screen.
        """
        position, ndim = self._on_screen(), len(self.space)
        field = before_and_after(self.run, self.data, position)[1]
        if seed_layer is None:
            seeds = scattered_seeds(field)
        else:
            layer = self.display.layers["data"]
            indices = indices_in(self.display.viewer, layer, seed_layer)
            seeds = indices[:, [layer.metadata[KEY].axes.index(axis) for axis in self.space]]
        lines = [line for line in trace_streamlines(field, self.spacing, seeds) if len(line) > 1]
        if not lines:
            raise ValueError("No seed point lies in the fluid.")
        starts = np.concatenate([line[:-1] for line in lines])
        segments = np.zeros((len(starts), 2, len(self.display.grid_axes)), np.float32)
        segments[:, 0, -ndim:], segments[:, 1, -ndim:] = (
            starts,
            np.concatenate([np.diff(line, axis=0) for line in lines]),
        )
        segments[:, 0, :-ndim] = [self._index(axis, position) for axis in self.display.grid_axes[:-ndim]]
        style = {"vector_style": "line", "edge_width": 0.2, "edge_color": "white", "opacity": 0.8}
        self.display.show_vectors("streamlines", segments, style)
        return len(lines)

    def add_components(self) -> None:
        job, display = self.run.job, self.display
        where = without_components(overlay(display.source, self.run, "data"), job.sizes["C"])
        names = str(parse_components(job.settings.components, job.sizes["C"])).split()  # type: ignore[attr-defined]
        reach = float(np.abs(self.data).max()) or 1.0
        for name, component in zip(names, np.moveaxis(self.data, job.axes.index("C"), 0), strict=True):
            given = {
                "name": f"along {name}{SEPARATOR}{display.source.name}",
                "metadata": {KEY: where.record, ASIDE: True},
                **where.geometry,
            }
            style = {"rgb": False, "colormap": "twilight_shifted", "contrast_limits": (-reach, reach)}
            display.viewer.add_image(where.arrange(component), **given, **style)

    def as_field(self) -> FlowField:
        """Return the result as a field with every time point, at the position on screen along any other axis."""
        axes, position, layer = self.display.grid_axes, self._on_screen(), self.display.layers["data"]
        kept = "T" + self.space if "T" in axes else self.space
        chosen = tuple(slice(None) if a in kept else self._index(a, position) for a in axes)
        data = self.display.in_array_order(self.data)[:, *chosen]
        own = self.run.job.axes.replace("C", "")
        filled = filled_vectors(self.run.job, self._result, self.run.region).transpose([own.index(a) for a in axes])
        dimensions = [layer.metadata[KEY].axes.index(axis) for axis in self.space]
        origin = tuple(
            float(layer.translate[d] / layer.scale[d] * step) for d, step in zip(dimensions, self.spacing, strict=True)
        )
        return FlowField(
            data,
            "C" + kept,
            self.spacing,
            origin,
            _fluid(data),
            self.length_unit,
            self.velocity_unit,
            frame_interval=self.display.settings.frame_interval,
            filled=filled[chosen],
        )

    @property
    def frame_on_screen(self) -> int:
        return self._on_screen().get("T", 0)

    def _on_screen(self) -> dict[str, int]:
        return self.display.source.point(self.display.viewer)

    def _index(self, axis: str, position: Mapping[str, int]) -> int:
        span = self.run.region[axis]
        return int(np.clip(position.get(axis, 0) - span.start, 0, len(span) - 1))
