"""This module makes buttons, and rows of them."""

from qtpy.QtWidgets import QHBoxLayout, QPushButton, QWidget


def button(text: str, tooltip: str) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(f"<p>{tooltip}</p>")
    return made


def row_of(*widgets: QWidget) -> QHBoxLayout:
    row = QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget)
    return row
