"""The manual, from the copy that is installed with the plugin."""

import re
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QColor, QDesktopServices, QImage, QTextCursor, QTextDocument
from qtpy.QtWidgets import QPushButton, QTextBrowser, QWidget

from ..controls.buttons import button
from ..controls.plot import CURVE

_PACKAGE = Path(__file__).parents[2]
_WIDTH, _HEIGHT, _PICTURE_WIDTH = 860, 680, 780


def manual_folder() -> Path:
    """A wheel has the pages inside the package, and a checkout beside its source."""
    return next((folder for folder in (_PACKAGE / "docs", _PACKAGE.parents[1] / "docs") if folder.is_dir()), _PACKAGE)


class HelpWindow(QTextBrowser):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowFlag(Qt.WindowType.Window)
        self.setOpenLinks(False)
        self.document().setDocumentMargin(16)
        self.resize(_WIDTH, _HEIGHT)
        self.anchorClicked.connect(self._follow)
        self.sourceChanged.connect(self._style)

    def open_page(self, page: str) -> None:
        self._follow(QUrl.fromLocalFile(f"{manual_folder()}/").resolved(QUrl(page)))
        self.show()
        self.raise_()

    def loadResource(self, kind: int, name: QUrl) -> Any:
        if not name.path().endswith(".png"):
            return super().loadResource(kind, name)
        picture = QImage(self.source().resolved(name).toLocalFile())
        return picture.scaledToWidth(min(picture.width(), _PICTURE_WIDTH), Qt.TransformationMode.SmoothTransformation)

    def _follow(self, link: QUrl) -> None:
        target = self.source().resolved(link)
        if not target.isLocalFile():
            QDesktopServices.openUrl(target)
            return
        self.setSource(target, QTextDocument.ResourceType.MarkdownResource)
        block = self.document().begin()
        while block.isValid() and target.fragment():  # Qt gives Markdown's headings no anchors
            if block.blockFormat().headingLevel() and _anchor(block.text()) == target.fragment():
                self.verticalScrollBar().setValue(
                    round(self.document().documentLayout().blockBoundingRect(block).top())
                )
                break
            block = block.next()

    def _style(self) -> None:
        """Qt's own blue for links is illegible on the dark theme."""
        self.setWindowTitle(self.document().begin().text())
        cursor, block = QTextCursor(self.document()), self.document().begin()
        while block.isValid():
            for span in (span for span in block.textFormats() if span.format.isAnchor()):
                span.format.setForeground(QColor(CURVE))
                cursor.setPosition(block.position() + span.start)
                cursor.setPosition(block.position() + span.start + span.length, QTextCursor.MoveMode.KeepAnchor)
                cursor.setCharFormat(span.format)
            block = block.next()


def help_button(owner: QWidget, page: str) -> QPushButton:
    made = button("Help", "Open this widget's page of the manual. It needs no connection. Alt+Left goes back a page.")
    made.clicked.connect(lambda: (owner.findChild(HelpWindow) or HelpWindow(owner)).open_page(page))
    return made


def _anchor(heading: str) -> str:
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
