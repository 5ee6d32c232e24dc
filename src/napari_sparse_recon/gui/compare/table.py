"""The sortable table of figures."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QTableWidget, QTableWidgetItem

from .entry import Entry

_KEY = Qt.ItemDataRole.UserRole


class _Cell(QTableWidgetItem):
    """Sorts by its value, not by its rounded text."""

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return bool(self.data(_KEY) < other.data(_KEY))


class FigureTable(QTableWidget):
    def __init__(self) -> None:
        super().__init__()
        self._rows: list[dict[str, Any]] = []
        self._entries: list[Entry] = []
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.setWordWrap(False)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(22)
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)

    def fill(self, figures: Mapping[Entry, Mapping[str, float]], colours: Mapping[Entry, str]) -> None:
        selected, self._entries = self.selected(), list(figures)
        self._rows = [{"Name": entry.name, **row, **entry.facts} for entry, row in figures.items()]
        columns = list(dict.fromkeys(name for row in sorted(self._rows, key=len, reverse=True) for name in row))
        self.setSortingEnabled(False)
        self.clearContents()
        self.setRowCount(len(self._rows))
        self.setColumnCount(len(columns))
        self.setHorizontalHeaderLabels([_two_lines(name) for name in columns])
        for number, (entry, row) in enumerate(zip(self._entries, self._rows, strict=True)):
            for column, name in enumerate(columns):
                self.setItem(number, column, _cell(row.get(name, math.nan), number))
            if entry in colours:
                self.item(number, 0).setData(Qt.ItemDataRole.DecorationRole, QColor(colours[entry]))
            if entry is selected:
                self.selectRow(number)
        self.setSortingEnabled(True)
        self.resizeColumnsToContents()
        self.setColumnWidth(0, min(self.columnWidth(0), 150))
        chrome = self.horizontalHeader().sizeHint().height() + self.horizontalScrollBar().sizeHint().height() + 6
        self.setFixedHeight(chrome + 22 * min(len(self._rows), 8))

    def selected(self) -> Entry | None:
        items: Sequence[QTableWidgetItem] = self.selectedItems()
        return self._entries[items[0].data(_KEY + 1)] if items else None

    def rows(self) -> list[dict[str, Any]]:
        """Unrounded, in the order shown."""
        return [self._rows[self.item(row, 0).data(_KEY + 1)] for row in range(self.rowCount())]


def _cell(value: str | float, row: int) -> _Cell:
    blank = not isinstance(value, str) and math.isnan(value)
    cell = _Cell(value if isinstance(value, str) else "" if blank else f"{value:.4g}")
    cell.setData(_KEY, -math.inf if blank else value)
    cell.setData(_KEY + 1, row)
    if not isinstance(value, str):
        cell.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
    return cell


def _two_lines(name: str) -> str:
    """Break a heading at the space nearest its middle, to keep the columns narrow."""
    spaces = [index for index, letter in enumerate(name) if letter == " "]
    middle = min(spaces, key=lambda index: abs(index - len(name) / 2), default=None)
    return name if middle is None else f"{name[:middle]}\n{name[middle + 1 :]}"
