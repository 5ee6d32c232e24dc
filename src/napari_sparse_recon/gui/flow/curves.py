"""This module provides the flow curves of a through-plane scan."""

from html import escape
from typing import Any

import numpy as np
import pyqtgraph
from qtpy.QtWidgets import QLabel, QVBoxLayout, QWidget

from ..controls.plot import Plot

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
