"""A collapsed part of a form."""

from qtpy.QtWidgets import QLayout, QPushButton, QSizePolicy, QVBoxLayout, QWidget


class Section(QWidget):
    """It hides its content instead of sliding it shut, so rows may come and go, and the Tab key skips them."""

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

    def set_remark(self, remark: str) -> None:
        """A few words in the heading about what is inside."""
        self._remark = remark and f" ({remark})"
        self._heading.setToolTip(remark)
        self._show(self._heading.isChecked())

    def _show(self, expanded: bool) -> None:
        self._heading.setText(f"{'▾' if expanded else '▸'} {self._title}{self._remark}")
        self._content.setVisible(expanded)
