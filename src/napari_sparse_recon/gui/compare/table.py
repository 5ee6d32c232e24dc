"""This module provides the sortable table of figures."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QTableWidget, QTableWidgetItem

from ..controls.status import WARNING_COLOUR, WARNING_TEXT
from .columns import COLUMNS, HIGHER, LOWER
from .entry import CompareEntry

_KEY, _ENTRY = Qt.ItemDataRole.UserRole, Qt.ItemDataRole.UserRole + 1
"""A cell holds the value that it sorts by, and the number of its entry."""
_ROW_HEIGHT, _MOST_ROWS, _PADDING, _FRAME, _NARROWEST_NAME = 22, 8, 12, 6, 90


class _Cell(QTableWidgetItem):
    """This cell sorts by its value, not by its rounded text."""

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return bool(self.data(_KEY) < other.data(_KEY))


class FigureTable(QTableWidget):
    """This table shows a row of figures for each entry, and can be sorted."""

    def __init__(self) -> None:
        super().__init__()
        self._rows: list[dict[str, Any]] = []
        self._entries: list[CompareEntry] = []
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setTextElideMode(Qt.TextElideMode.ElideRight)
        self.setWordWrap(False)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.horizontalHeader().setMinimumSectionSize(20)
        self.horizontalHeader().setStyleSheet("QHeaderView::section { padding: 2px 0; }")
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)

    def fill(
        self,
        rows: Mapping[CompareEntry, Mapping[str, float]],
        columns: Sequence[str],
        colours: Mapping[CompareEntry, str],
    ) -> None:
        """Fill the table. Only these `columns` are shown, but `rows` gives every figure."""
        selected, self._entries = self.selected(), list(rows)
        self._rows = [
            {
                "Name": entry.name,
                **{name: row[name] for name in COLUMNS if name in row},
                "Warnings": " ".join(entry.warnings),
            }
            for entry, row in rows.items()
        ]
        self.setSortingEnabled(False)
        self.clearContents()
        self.setRowCount(len(self._rows))
        self.setColumnCount(1 + len(columns))
        self.setHorizontalHeaderLabels(["Name", *(COLUMNS[name].heading + COLUMNS[name].better for name in columns)])
        for column, name in enumerate(columns, 1):
            direction = {LOWER: " Lower is better.", HIGHER: " Higher is better."}.get(COLUMNS[name].better, "")
            self.horizontalHeaderItem(column).setToolTip(f"<p>{COLUMNS[name].help}{direction}</p>")
        for number, (entry, row) in enumerate(zip(self._entries, self._rows, strict=True)):
            for column, name in enumerate(("Name", *columns)):
                self.setItem(number, column, _cell(row.get(name, math.nan), number))
            _decorate(self.item(number, 0), entry, colours.get(entry))
            if entry is selected:
                self.selectRow(number)
        self.setSortingEnabled(True)
        self._fit()

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit()

    def _fit(self) -> None:
        """Fit the columns to the table. The names get what the figures leave of the width."""
        if not self.columnCount():
            return
        metrics, used = self.fontMetrics(), 0
        for column in range(1, self.columnCount()):
            cells = (self.horizontalHeaderItem(column), *(self.item(row, column) for row in range(self.rowCount())))
            self.setColumnWidth(
                column, max((metrics.horizontalAdvance(cell.text()) for cell in cells if cell), default=0) + _PADDING
            )
            used += self.columnWidth(column)
        self.setColumnWidth(0, max(self.viewport().width() - used, _NARROWEST_NAME))
        scrolls = used + _NARROWEST_NAME > self.viewport().width()
        bar = self.horizontalScrollBar().sizeHint().height() if scrolls else 0
        self.setFixedHeight(
            self.horizontalHeader().sizeHint().height() + bar + _FRAME + _ROW_HEIGHT * min(len(self._rows), _MOST_ROWS)
        )

    def selected(self) -> CompareEntry | None:
        items: Sequence[QTableWidgetItem] = self.selectedItems()
        return self._entries[items[0].data(_ENTRY)] if items else None

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows, unrounded, in the order shown."""
        return [self._rows[self.item(row, 0).data(_ENTRY)] for row in range(self.rowCount())]


def _cell(value: str | float, row: int) -> _Cell:
    blank = not isinstance(value, str) and math.isnan(value)
    cell = _Cell("" if blank else _as_text(value))
    cell.setData(_KEY, -math.inf if blank else value)
    cell.setData(_ENTRY, row)
    if not isinstance(value, str):
        cell.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
    return cell


def _as_text(value: str | float) -> str:
    """Return a value in three digits, or as many as it takes to avoid an exponent."""
    if isinstance(value, str):
        return value
    return f"{value:.3g}" if abs(value) < 999 else f"{value:.0f}"


def _decorate(cell: QTableWidgetItem, entry: CompareEntry, colour: str | None) -> None:
    cell.setToolTip("".join(f"<p>{escape(text)}</p>" for text in (entry.name, *entry.warnings)))
    if colour:
        cell.setData(Qt.ItemDataRole.DecorationRole, QColor(colour))
    if entry.warnings:
        cell.setText(f"⚠ {entry.name}")
        cell.setForeground(QColor(WARNING_TEXT))
        cell.setBackground(QColor(WARNING_COLOUR))
