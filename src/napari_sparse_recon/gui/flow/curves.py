"""This module plots the flow through vessels or planes over the beat, and a profile of a PIV series."""

from html import escape
from typing import Any

import numpy as np
import pyqtgraph
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QVBoxLayout, QWidget

from ..controls.plot import Plot
from .layers import LABEL_COLOURS

_SHOWN = 4
"""So many vessels are shown. The saved table has them all."""
_PLOT_HEIGHT = 120


class FlowCurves(QWidget):
    """This plot shows a table, with the chief figures under it in the colours of their curves."""

    def __init__(self) -> None:
        super().__init__()
        self.plot, self.key = Plot(_PLOT_HEIGHT), QLabel()
        self.key.setWordWrap(True)
        for side in ("left", "bottom"):  # once a label shows, this call would scale the ticks
            self.plot.getAxis(side).enableAutoSIPrefix(False)
        self.table: Any = ()
        self._cursor = pyqtgraph.InfiniteLine(pen="#888")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.plot)
        layout.addWidget(self.key)

    def show_flows(self, table: np.ndarray, noun: str) -> None:
        """Show the vessels with the most flow, or the latest planes. `noun` is the column that numbers them."""
        self._start(table)
        self.key.setText(f"No {noun} was found.")
        self.plot.setVisible(len(table) > 0 and (is_series := len(np.unique(table["frame"])) > 1))
        if not len(table):
            return
        flows = [table[table[noun] == number] for number in np.unique(table[noun])]
        flows = flows[-_SHOWN:] if noun == "plane" else sorted(flows, key=lambda f: -np.abs(f["flow_rate"]).sum())
        is_timed, rate_unit = not np.isnan(table["time"][0]), table["flow_rate_unit"][0]
        figures = {"net_volume": f"Net ({table['net_volume_unit'][0]})", "regurgitant_fraction": "Regurgitant"}
        figures = (figures if is_series else {"flow_rate": f"Flow ({rate_unit})"}) | {"peak_speed": "Peak speed"}
        lines = [[noun.capitalize(), *map(escape, figures.values())]]
        for rows in flows[:_SHOWN]:
            colour = LABEL_COLOURS.get(number := int(rows[noun][0]), LABEL_COLOURS[None])
            self.plot.plot(
                rows["time" if is_timed else "frame"], rows["flow_rate"], pen=pyqtgraph.mkPen(colour, width=2)
            )
            lines.append([f"{_swatch(colour)}{number}", *(_figure(name, rows[name][0]) for name in figures)])
        self.plot.addItem(self._cursor, ignoreBounds=True)
        self._label(rate_unit, "time (s)" if is_timed else "frame")
        cells = ("".join(f'<td style="padding-right: 6px">{cell}</td>' for cell in line) for line in lines)
        self.key.setText(f'<table width="100%">{"".join(f"<tr>{line}</tr>" for line in cells)}</table>')

    def show_profile(self, table: np.ndarray, velocity_unit: str, length_unit: str) -> None:
        self._start(table)
        self.plot.show()
        letters = [name.removeprefix("mean_") for name in table.dtype.names or () if name.startswith("mean_")]
        distance = table["distance"] / (1000 if length_unit else 1)
        for number, letter in enumerate(letters, 1):
            for name, style in (("mean", Qt.PenStyle.SolidLine), ("rms", Qt.PenStyle.DotLine)):
                pen = pyqtgraph.mkPen(LABEL_COLOURS[number], width=2, style=style)
                self.plot.plot(distance, table[f"{name}_{letter}"], pen=pen, connect="finite")
        self._label(velocity_unit or "velocity", "distance (mm)" if length_unit else "distance")
        swatches = (_swatch(LABEL_COLOURS[number]) + letter for number, letter in enumerate(letters, 1))
        self.key.setText("Mean, and RMS dotted, along &nbsp;" + " &nbsp; ".join(swatches))

    def point_at(self, frame: int) -> None:
        if (
            len(self.table)
            and "frame" in self.table.dtype.names
            and len(rows := self.table[self.table["frame"] == frame])
        ):
            self._cursor.setValue(frame if np.isnan(rows["time"][0]) else rows["time"][0])

    def _start(self, table: np.ndarray) -> None:
        self.table = table
        self.plot.clear()
        self.plot.addLine(y=0, pen="#888")

    def _label(self, left: str, bottom: str) -> None:
        self.plot.setLabel("left", escape(left))
        self.plot.setLabel("bottom", escape(bottom))


def _swatch(colour: str) -> str:
    return f'<span style="color: {colour}">■</span>&nbsp;'


def _figure(name: str, value: float) -> str:
    if name == "regurgitant_fraction":
        return f"{value:.0%}"
    return np.format_float_positional(value, 3, fractional=False, trim="-")
