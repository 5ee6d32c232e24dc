"""This module provides a collapsed part of a form."""

from collections.abc import Sequence

from qtpy.QtWidgets import QLayout, QPushButton, QSizePolicy, QVBoxLayout, QWidget

_MOST_LETTERS = 22


class Section(QWidget):
    """A section is a part of a form that can be collapsed.

    It hides its content instead of sliding it shut, so rows may come and go, and the Tab key skips them.
    """

    def __init__(self, title: str, rows: QLayout) -> None:
        super().__init__()
        self._title, self._heading, self._content = title, QPushButton(checkable=True), QWidget()
        self._remark = ""
        self._heading.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._heading.setStyleSheet("text-align: left;")
        self._heading.toggled.connect(self._show)
        rows.setContentsMargins(0, 0, 0, 0)
        self._content.setLayout(rows)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._heading)
        layout.addWidget(self._content)
        self._show(False)

    def expand(self) -> None:
        self._heading.setChecked(True)

    def list_changes(self, labels: Sequence[str]) -> None:
        """Name in the heading the rows that have been changed, as far as they fit."""
        listed = ", ".join(labels)
        brief = f"{labels[0]} +{len(labels) - 1}" if len(labels) > 1 and len(listed) > _MOST_LETTERS else listed
        self._remark = brief and f" (changed: {brief})"
        self._heading.setToolTip(listed)
        self._show(self._heading.isChecked())

    def _show(self, expanded: bool) -> None:
        self._heading.setText(f"{'▾' if expanded else '▸'} {self._title}{self._remark}")
        self._content.setVisible(expanded)
