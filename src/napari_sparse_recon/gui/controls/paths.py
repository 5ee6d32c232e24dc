"""This module lets the user choose files and folders."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QFileDialog, QLineEdit, QWidget

from .buttons import button, row_of


class PathField(QWidget):
    """This field has a path to type, and a button to browse for it."""

    def __init__(self, placeholder: str, browse: Callable[[str], str]) -> None:
        super().__init__()
        self.line, self.browse = QLineEdit(placeholderText=placeholder), button("…", "Browse.")
        self.browse.setFixedWidth(30)
        self.browse.clicked.connect(lambda: self.line.setText(browse(self.line.text()) or self.line.text()))
        layout = row_of(self.line, self.browse)
        layout.setContentsMargins(0, 0, 0, 0)
        self.setLayout(layout)

    @property
    def path(self) -> Path | None:
        text = self.line.text().strip().strip('"')  # Windows copies a path with quotes
        return Path(text).expanduser() if text else None


def ask_for_zarr(parent: QWidget, title: str, suggestion: str) -> str:
    """Ask for the name of a Zarr, and return "" if the user cancels.

    The dialog does not offer to replace anything, since a run never does.
    """
    option = QFileDialog.Option.DontConfirmOverwrite
    return str(QFileDialog.getSaveFileName(parent, title, suggestion, "OME-Zarr (*.ome.zarr)", options=option)[0])


def folder_of(layer: Any) -> Path:
    """Return the folder of the file that a layer came from, or else the current one."""
    return Path(layer.source.path or "").parent
