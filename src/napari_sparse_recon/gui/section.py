"""A collapsed part of a form."""

from qtpy.QtWidgets import QLayout
from superqt import QCollapsible


class Section(QCollapsible):
    """It hides its content instead of sliding it shut, so rows may come and go, and the Tab key skips them."""

    def __init__(self, title: str, rows: QLayout) -> None:
        super().__init__(title)
        self.layout().setContentsMargins(0, 0, 0, 0)
        self.content().layout().setContentsMargins(0, 4, 0, 0)
        self.content().layout().addLayout(rows)
        self.content().setMaximumHeight(self.maximumHeight())
        self.content().hide()

    def expand(self, animate: bool = False) -> None:
        self._open(True)

    def collapse(self, animate: bool = False) -> None:
        self._open(False)

    def _open(self, opened: bool) -> None:
        self.toggleButton().blockSignals(True)
        self.toggleButton().setChecked(opened)
        self.toggleButton().blockSignals(False)
        self.toggleButton().setIcon(self.expandedIcon() if opened else self.collapsedIcon())
        self.content().setVisible(opened)
