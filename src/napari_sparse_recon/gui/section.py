"""A collapsed part of a form."""

from qtpy.QtWidgets import QLayout, QPushButton, QVBoxLayout, QWidget


class Section(QWidget):
    """It hides its content instead of sliding it shut, so rows may come and go, and the Tab key skips them."""

    def __init__(self, title: str, rows: QLayout) -> None:
        super().__init__()
        self._title, self._heading, self._content = title, QPushButton(checkable=True), QWidget()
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

    def _show(self, expanded: bool) -> None:
        self._heading.setText(f"{'▾' if expanded else '▸'} {self._title}")
        self._content.setVisible(expanded)
