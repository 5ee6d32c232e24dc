"""What the Segment widget shows of a result: a row for each label, and the retina's thickness."""

from typing import Any

import numpy as np
import pyqtgraph
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtWidgets import QAbstractItemView, QTableView

from ..controls.plot import CURVE, Plot, style_axis

_ROW_HEIGHT, _ROWS_SHOWN = 20, 5


class _Rows(QAbstractTableModel):
    """Reads a structured array on demand, so that a hundred thousand labels cost nothing to show."""

    def __init__(self, rows: np.ndarray, parent: QTableView) -> None:
        super().__init__(parent)
        self.rows, self._names = rows, rows.dtype.names or ()

    def rowCount(self, _parent: Any = None) -> int:
        return len(self.rows)

    def columnCount(self, _parent: Any = None) -> int:
        return len(self._names)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if role == Qt.ItemDataRole.DisplayRole:
            value = self.rows[index.row()][index.column()]
            return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
        alignment = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        return alignment if role == Qt.ItemDataRole.TextAlignmentRole else None

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        titled = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self._names[section].replace(" (", "\n(") if titled else None

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        if column >= 0:
            self.beginResetModel()
            rising = np.argsort(self.rows[self._names[column]], kind="stable")
            self.rows = self.rows[rising if order == Qt.SortOrder.AscendingOrder else rising[::-1]]
            self.endResetModel()


class LabelTable(QTableView):
    def __init__(self) -> None:
        super().__init__()
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setToolTip("<p>Click a heading to sort, or a row to go to its label.</p>")
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.setSortingEnabled(True)

    @property
    def rows(self) -> np.ndarray:
        """In the order shown."""
        return self.model().rows

    def fill(self, rows: np.ndarray) -> None:
        if earlier := self.model():
            earlier.deleteLater()
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.setModel(_Rows(rows, self))
        self.resizeColumnsToContents()
        chrome = self.horizontalHeader().sizeHint().height() + self.horizontalScrollBar().sizeHint().height() + 6
        self.setFixedHeight(chrome + _ROW_HEIGHT * min(len(rows), _ROWS_SHOWN))


class ThicknessPlot(Plot):
    """A profile across one B-scan, or a map with a row for each."""

    def __init__(self) -> None:
        super().__init__(130)
        self.profile, self.map = self.plot(pen=pyqtgraph.mkPen(CURVE, width=2)), pyqtgraph.ImageItem()
        self.addItem(self.map)
        self._bar = pyqtgraph.ColorBarItem(colorMap="viridis", interactive=False, width=10, colorMapMenu=False)
        self._bar.setImageItem(self.map, insert_in=self.getPlotItem())
        style_axis(self._bar.axis)

    def draw(self, thickness: np.ndarray, step: float, unit: str) -> None:
        """`thickness` has a row for each scan, whose columns are `step` apart."""
        scans, width = thickness.shape
        for item in (self.map, self._bar):
            item.setVisible(scans > 1)
        self.profile.setVisible(scans == 1)
        self.invertY(scans > 1)
        self.setLabel("left", "scan" if scans > 1 else f"thickness ({unit})")
        self.setLabel("bottom", f"x ({unit})" + f", coloured by thickness ({unit})" * (scans > 1))
        self.profile.setData(step * np.arange(width), thickness[0])
        self.map.setImage(thickness, axisOrder="row-major", rect=(0, -0.5, step * width, scans))
        self._bar.setLevels(tuple(map(float, np.percentile(thickness, (0.5, 99.5)))))
        self.autoRange(items=[self.map if scans > 1 else self.profile])
