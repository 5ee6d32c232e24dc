"""The part of a dock that tells how a run went."""

from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy, QVBoxLayout, QWidget

_TALLEST, _FRAME = 170, 4


class MessageArea(QScrollArea):
    """As tall as its parts need, up to a height beyond which it scrolls, so that it never crowds the form out."""

    def __init__(self, *parts: QWidget) -> None:
        super().__init__()
        self._content = QWidget()
        layout = QVBoxLayout(self._content)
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
            policy, overflows = Qt.ScrollBarPolicy, self._needed_height() > _TALLEST
            self.setVerticalScrollBarPolicy(policy.ScrollBarAlwaysOn if overflows else policy.ScrollBarAlwaysOff)
            self.updateGeometry()
        return super().eventFilter(watched, event)

    def _needed_height(self) -> int:
        needed = self._content.heightForWidth(self.width() - _FRAME)
        return _FRAME + (needed if needed >= 0 else self._content.sizeHint().height())
