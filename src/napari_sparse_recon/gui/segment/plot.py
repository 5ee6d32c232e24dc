"""This module plots the retina's thickness across one scan, or a map of a volume with the ETDRS grid."""

from typing import Any

import numpy as np
import pyqtgraph
from qtpy.QtCore import Qt, Signal

from ...methods.segment.retina.sectors import RADII
from ..controls.plot import CURVE, Plot, style_axis

_PROFILE_HEIGHT, _MAP_HEIGHT = 130, 230
_SIDES = np.array([(0, -1), (1, 0), (0, 1), (-1, 0)])
_SECTOR_MIDDLES = np.vstack([(0, 0), *(_SIDES * (RADII[ring] + RADII[ring + 1]) / 2 for ring in (0, 1))])
"""The middles are given as x and y, in the order of `SECTORS`."""


class ThicknessPlot(Plot):
    """This plot shows a thickness across one scan, or as a map."""

    picked = Signal(float, float)
    """It gives the scan and the column that were clicked in the map."""

    def __init__(self) -> None:
        super().__init__(_PROFILE_HEIGHT)
        self.profile = self.plot(pen=pyqtgraph.mkPen(CURVE, width=2), connect="finite")
        self.device = self.plot(pen=pyqtgraph.mkPen("#888", style=Qt.PenStyle.DashLine), connect="finite")
        self.map = pyqtgraph.ImageItem()
        self.addItem(self.map)
        self._grid = self.plot(pen=pyqtgraph.mkPen("w"), connect="finite")
        self._figures = [pyqtgraph.TextItem(color="w", anchor=(0.5, 0.5), fill=(0, 0, 0, 110)) for _ in _SECTOR_MIDDLES]
        for figure in self._figures:
            figure.textItem.document().setDocumentMargin(0)
            figure.setScale(0.8)
            self.addItem(figure)
        self._bar = pyqtgraph.ColorBarItem(colorMap="viridis", interactive=False, width=10, colorMapMenu=False)
        self._bar.setImageItem(self.map, insert_in=self.getPlotItem())
        style_axis(self._bar.axis)
        self._steps = (1.0, 1.0)
        self.scene().sigMouseClicked.connect(self._clicked)

    def draw_profile(self, values: np.ndarray, device: np.ndarray | None, step: float, title: str, unit: str) -> None:
        self._arrange(is_map=False)
        self.setLabel("left", title)
        self.setLabel("bottom", f"position ({unit})" + ("" if device is None else "; dashed: device"))
        across = step * np.arange(len(values))
        self.profile.setData(across, values)
        self.device.setData(*(([], []) if device is None else (across, device)))
        low, high = _range(values if device is None else np.append(values, device), 0)
        self.setRange(xRange=(0, across[-1]), yRange=(low, high))

    def draw_map(self, values: np.ndarray, steps: tuple[float, float] | None, title: str, *, grey: bool) -> None:
        """Draw a map. `values` has a row for each scan. Without `steps` in µm, the axes count scans and columns."""
        self._arrange(is_map=True)
        self._steps = down, across = steps or (1.0, 1.0)
        self.setLabel("left", "µm" if steps else "scan")
        self.setLabel("bottom", title)
        rect = (-across / 2, -down / 2, across * values.shape[1], down * len(values))
        low, high = _range(values, 0.5)
        self.map.setImage(values, axisOrder="row-major", rect=rect, levels=(low, high))
        self._bar.setColorMap(pyqtgraph.ColorMap(None, ["k", "w"]) if grey else pyqtgraph.colormap.get("viridis"))
        self._bar.setLevels((low, high))
        self.autoRange(items=[self.map], padding=0)

    def draw_sectors(self, centre: tuple[float, float], means: np.ndarray) -> None:
        """Draw the ETDRS grid over the map, around the indices `centre`."""
        middle = np.multiply(centre, self._steps)[::-1]
        circle, gap = np.exp(2j * np.pi * np.linspace(0, 1, 65)), complex(np.nan, np.nan)
        spokes = [np.array([RADII[0], RADII[-1]]) * 1j ** (quarter + 0.5) for quarter in range(4)]
        points = np.concatenate([np.append(part, gap) for part in (*(radius * circle for radius in RADII), *spokes)])
        self._grid.setData(middle[0] + points.real, middle[1] + points.imag)
        self.setAspectLocked(True)
        for figure, place, mean in zip(self._figures, middle + _SECTOR_MIDDLES, means, strict=True):
            figure.setText(f"{mean:.0f}")
            figure.setPos(*place)
            figure.setVisible(bool(np.isfinite(mean)))
        self._grid.show()
        self.autoRange(items=[self.map], padding=0)

    def _arrange(self, *, is_map: bool) -> None:
        for item in (self.map, self._bar):
            item.setVisible(is_map)
        for item in (self.profile, self.device):
            item.setVisible(not is_map)
        for item in (self._grid, *self._figures):
            item.hide()
        self.invertY(is_map)
        self.setAspectLocked(False)
        self.setFixedHeight(_MAP_HEIGHT if is_map else _PROFILE_HEIGHT)

    def _clicked(self, event: Any) -> None:
        box = self.getPlotItem().vb
        if self.map.isVisible() and box.sceneBoundingRect().contains(event.scenePos()):
            point = box.mapSceneToView(event.scenePos())
            self.picked.emit(point.y() / self._steps[0], point.x() / self._steps[1])


def _range(values: np.ndarray, percent: float) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, (percent, 100 - percent)) if known.size else (0, 1)
    return float(low), float(high if high > low else low + 1)
