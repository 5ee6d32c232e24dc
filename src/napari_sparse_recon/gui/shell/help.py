"""This module shows the manual, from the copy that is installed with the plugin."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QColor, QDesktopServices, QImage, QTextBlock, QTextCursor, QTextDocument
from qtpy.QtWidgets import QPushButton, QTextBrowser, QWidget

from ..controls.inputs import button
from ..controls.plot import CURVE

_PACKAGE = Path(__file__).parents[2]
_WIDTH, _HEIGHT, _PICTURE_WIDTH, _MARGIN = 860, 680, 780, 16


def manual_folder() -> Path:
    """Return the folder of the manual. A wheel has the pages inside the package, and a checkout beside its source."""
    return next((folder for folder in (_PACKAGE / "docs", _PACKAGE.parents[1] / "docs") if folder.is_dir()), _PACKAGE)


class HelpWindow(QTextBrowser):
    """This window shows the manual's pages."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowFlag(Qt.WindowType.Window)
        self.setOpenLinks(False)
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOn)  # or lines move when it appears
        self.document().setDocumentMargin(_MARGIN)
        self.resize(_WIDTH, _HEIGHT)
        self.anchorClicked.connect(self._follow)
        self.sourceChanged.connect(self._style)

    def open_page(self, page: str) -> None:
        self.show()  # first, since a heading has no place until the window has its width
        self.raise_()
        self._follow(QUrl.fromLocalFile(f"{manual_folder()}/").resolved(QUrl(page)))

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
        for block in self._blocks():  # Qt gives Markdown's headings no anchors
            if block.blockFormat().headingLevel() and _anchor(block.text()) == target.fragment():
                top = self.document().documentLayout().blockBoundingRect(block).top()
                self.verticalScrollBar().setValue(round(top))
                break

    def _style(self) -> None:
        """Restyle the page.

        Qt leaves no room above a heading, and its blue for links is illegible on the dark theme.
        """
        self.setWindowTitle(self.document().begin().text())
        cursor = QTextCursor(self.document())
        for block in self._blocks():
            if block.position() and (heading := block.blockFormat()).headingLevel():
                heading.setTopMargin(_MARGIN)
                QTextCursor(block).setBlockFormat(heading)
            for span in (span for span in block.textFormats() if span.format.isAnchor()):
                span.format.setForeground(QColor(CURVE))
                cursor.setPosition(block.position() + span.start)
                cursor.setPosition(block.position() + span.start + span.length, QTextCursor.MoveMode.KeepAnchor)
                cursor.setCharFormat(span.format)

    def _blocks(self) -> Iterator[QTextBlock]:
        block = self.document().begin()
        while block.isValid():
            yield block
            block = block.next()


def help_button(owner: QWidget, page: str) -> QPushButton:
    made = button("Help", "Open this widget's page of the manual. It needs no connection. Alt+Left goes back a page.")
    made.clicked.connect(lambda: (owner.findChild(HelpWindow) or HelpWindow(owner)).open_page(page))
    return made


def _anchor(heading: str) -> str:
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
