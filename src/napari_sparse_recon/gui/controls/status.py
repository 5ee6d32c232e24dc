"""The status line and the progress bar."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QProgressBar, QSizePolicy

from ...engine.execution.failures import explain

ERROR_COLOUR = "#e5533d"  # legible on the dark and the light theme
WARNING_COLOUR, WARNING_TEXT = "#f5b73d", "#2b2000"
"""Amber text is too faint on the light theme, so warnings are dark text on amber."""


class StatusLabel(QLabel):
    """Wrapped plain text, so that markup in a layer's name stays text."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = self.sizePolicy()
        policy.setHorizontalPolicy(QSizePolicy.Policy.Ignored)
        self.setSizePolicy(policy)
        self.is_error = False
        self.reword: Callable[[str], str] = str
        """Applied to errors and warnings."""

    def tell(self, text: str, *, error: bool = False) -> None:
        if error != self.is_error:
            self.is_error = error
            self.setStyleSheet(f"color: {ERROR_COLOUR};" if error else "")
        self.setText(self.reword(text) if error else text)

    @contextmanager
    def telling_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.tell(explain(error), error=True)


class WarningLabel(StatusLabel):
    """A result's warnings, on amber. It takes no room while there are none."""

    def __init__(self) -> None:
        super().__init__()
        self.setStyleSheet(f"background: {WARNING_COLOUR}; color: {WARNING_TEXT}; border-radius: 3px; padding: 4px;")
        self.hide()

    def warn(self, warnings: Sequence[str]) -> None:
        self.setText("\n\n".join(map(self.reword, warnings)))
        self.setVisible(bool(warnings))


class ProgressBar(QProgressBar):
    def setValue(self, value: int) -> None:
        # Qt's own repaints the window there and then, canvas included. This leaves it to the next frame.
        self.setUpdatesEnabled(False)
        super().setValue(value)
        self.setUpdatesEnabled(True)


def join_notes(*notes: str) -> str:
    """As one sentence."""
    text = "; ".join(note.rstrip(".") for note in notes if note)
    return text and capitalized(text) + "."


def capitalized(text: str) -> str:
    """A symbol such as γ or µ stays as it is."""
    return text[0].upper() + text[1:] if text[0].isascii() else text
