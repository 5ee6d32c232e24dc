"""This module lays out the rows of a form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from qtpy.QtWidgets import QGridLayout, QLabel, QVBoxLayout, QWidget

from ...core.settings import Presentation
from ..controls.section import Section

_LABEL_WIDTH, _ORIGIN_WIDTH = 118, 54
_ROWS_PER_GROUP = 100


@dataclass(eq=False)
class Row:
    """A row holds the label and the field of one setting."""

    label: QLabel
    field: QWidget
    shown: Presentation
    origin: QLabel | None = None
    """For a fact, this label says where its value came from."""
    is_wide: bool = False
    """It holds names, and goes first with a label no wider than it needs."""
    supplied: bool = False
    """The data gave its value."""

    @property
    def widgets(self) -> list[QWidget]:
        return [self.label, self.field, *filter(None, [self.origin])]


class RowLayout(QVBoxLayout):
    """This layout puts some rows at the top, and the rest under the headings of Advanced."""

    def __init__(self, parent: QWidget, headings: Sequence[str]) -> None:
        super().__init__(parent)
        self._wide, self._top, self._rest = _grid(0), _grid(_LABEL_WIDTH), _grid(_LABEL_WIDTH)
        self._order: list[QWidget] = []
        self._headings = {text: QLabel(text) for text in headings}
        for number, heading in enumerate(self._headings.values()):
            heading.setStyleSheet("font-weight: bold; padding-top: 6px;")
            self._rest.addWidget(heading, number * _ROWS_PER_GROUP, 0, 1, 3)
        self.advanced = Section("Advanced", self._rest)
        self._places: dict[Row, tuple[QGridLayout, int]] = {}
        self.setContentsMargins(0, 0, 0, 0)
        self.setSpacing(4)
        self.addLayout(self._wide)
        self.addLayout(self._top)
        self.addWidget(self.advanced)

    def arrange(self, groups: Mapping[Row, str | None]) -> None:
        """Show these rows alone and in this order, each under its heading or else at the top."""
        for row in self._places.keys() - groups.keys():
            for widget in row.widgets:
                widget.hide()
        for position, (row, group) in enumerate(groups.items(), 1):
            first = list(self._headings).index(group) * _ROWS_PER_GROUP if group else 0
            self._put(row, self._rest if group else self._wide if row.is_wide else self._top, first + position)
        for text, heading in self._headings.items():
            heading.setVisible(text in groups.values())
        in_order = sorted(groups, key=lambda row: (groups[row] is not None, self._places[row][1]))
        if (order := [row.field for row in in_order]) != self._order:
            self._order = order
            for before, after in pairwise(order):
                QWidget.setTabOrder(before, after)

    def _put(self, row: Row, grid: QGridLayout, line: int) -> None:
        if self._places.get(row) != (grid, line):
            self._places[row] = grid, line
            for column, widget in enumerate(row.widgets):
                for each in (self._wide, self._top, self._rest):
                    each.removeWidget(widget)
                grid.addWidget(widget, line, column, 1, 2 if column == 1 and row.origin is None else 1)
        for widget in row.widgets:
            widget.show()


def origin_label() -> QLabel:
    label = QLabel()
    label.setFixedWidth(_ORIGIN_WIDTH)
    label.setStyleSheet("font-style: italic; font-size: 8pt;")
    label.setToolTip("<p>Where this value came from.</p>")
    return label


def _grid(label_width: int) -> QGridLayout:
    grid = QGridLayout()
    grid.setSpacing(4)
    grid.setColumnMinimumWidth(0, label_width)
    grid.setColumnStretch(1, 1)
    return grid
