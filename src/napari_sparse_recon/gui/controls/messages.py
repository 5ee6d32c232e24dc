"""This module provides the part of a dock that tells how a run went."""

from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy, QVBoxLayout, QWidget

_TALLEST, _FRAME, _SPACING = 190, 4, 4


class MessageArea(QScrollArea):
    """This area is as tall as its parts need, up to a height beyond which it scrolls, so that it never crowds the form
    out.
    """

    def __init__(self, *parts: QWidget) -> None:
        super().__init__()
        self._content, self._laid_out = QWidget(), QTimer(self, singleShot=True, timeout=self._fit)
        self._parts, layout = parts, QVBoxLayout(self._content)
        layout.setSpacing(_SPACING)
        layout.setContentsMargins(0, 0, 4, 0)
        for part in parts:
            layout.addWidget(part)
        self.setWidget(self._content)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)

    def sizeHint(self) -> QSize:
        return QSize(0, min(self._needed_height(), _TALLEST))

    def minimumSizeHint(self) -> QSize:
        return QSize(0, 0)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() in (QEvent.Type.LayoutRequest, QEvent.Type.Resize):
            self._laid_out.start()
        return super().eventFilter(watched, event)

    def _fit(self) -> None:
        policy, overflows = Qt.ScrollBarPolicy, self._needed_height() > _TALLEST
        self.setVerticalScrollBarPolicy(policy.ScrollBarAlwaysOn if overflows else policy.ScrollBarAlwaysOff)
        self.updateGeometry()

    def _needed_height(self) -> int:
        heights = (
            max(part.heightForWidth(self.width() - 2 * _FRAME), part.minimumHeight()) + _SPACING
            for part in self._parts
            if not part.isHidden()
        )
        return _FRAME + sum(heights)
