"""This module asks the user for files and folders."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from qtpy.QtWidgets import QFileDialog, QLineEdit, QWidget

from .inputs import button, row_of

FileKinds = Mapping[str, tuple[str, ...]]
"""It holds the endings of each kind of file that a dialog offers, with the usual one first."""
CSV: FileKinds = {"CSV": (".csv",)}


class SaveChoice(NamedTuple):
    """It says where the user wants a file."""

    path: Path
    may_replace: bool
    """The dialog has asked about the name that it returned, but not about that name with an ending added."""

    def vacated(self) -> Path:
        """Return the path for a writer that replaces whatever is there."""
        if self.path.exists() and not self.may_replace:
            raise FileExistsError(f"{self.path} already exists: choose it by its full name to replace it.")
        return self.path


def ask_to_save(parent: QWidget, title: str, suggestion: str | Path, kinds: FileKinds) -> SaveChoice | None:
    """Ask for a file's name, or return None if the user cancels. A name with no known ending gets that of its kind."""
    filters = {f"{kind} (*{endings[0]})": endings for kind, endings in kinds.items()}
    name, chosen = QFileDialog.getSaveFileName(parent, title, str(suggestion), ";;".join(filters))
    if not name:
        return None
    if any(name.lower().endswith(endings) for endings in kinds.values()):
        return SaveChoice(Path(name), may_replace=True)
    return SaveChoice(Path(name + (filters.get(chosen) or next(iter(kinds.values())))[0]), may_replace=False)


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
