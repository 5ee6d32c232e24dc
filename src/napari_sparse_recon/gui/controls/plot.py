"""This module sets the look that the docks' small plots share."""

import pyqtgraph

CURVE = "#2f8fe0"
_AXIS = "#888"  # legible on the dark and the light theme


class Plot(pyqtgraph.PlotWidget):
    """This plot has the look that all the docks share."""

    def __init__(self, height: int) -> None:
        super().__init__(background=None, enableMenu=False)
        self.setFixedHeight(height)
        self.setStyleSheet("background: transparent; border: none;")
        self.setMouseEnabled(False, False)
        self.hideButtons()
        for side in ("left", "bottom"):
            style_axis(self.getAxis(side))


def style_axis(axis: pyqtgraph.AxisItem) -> None:
    axis.setPen(_AXIS)
    axis.setTextPen(_AXIS)
    axis.setStyle(maxTickLevel=0)
