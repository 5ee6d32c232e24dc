"""This module provides the widget that every method shares.

A method's own widget subclasses it and fills in a few class attributes.
"""

from contextlib import AbstractContextManager
from typing import Any, ClassVar

from qtpy.QtWidgets import QSizePolicy

from ...core.result import Result
from ...engine.execution.run import Run
from ..controls.status import StatusLabel
from ..layers.before_after import close_before_after
from ..layers.live import LiveLayers
from .form_widget import FormWidget
from .live_run import LiveRun
from .next_steps import NextSteps
from .recipe_menu import RecipeMenu
from .run_panel import RunPanel
from .runner import Runner


class MethodWidget(FormWidget):
    """This is the base of every method's widget: its form, its runs and the steps that follow."""

    display: ClassVar[type[LiveLayers]] = LiveLayers
    dock: ClassVar[str] = ""
    """This is its dock's name in the manifest, if that is not the method's title."""
    segmenter: ClassVar[str | None] = "watershed"
    """This is the method that suits its results, if they are images."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.panel = RunPanel()
        self.runner = Runner(self, self.panel, self.display, self.report)
        self.recipes = RecipeMenu(self, self.panel.status)
        self.next = NextSteps(self, self.runner, self.recipes, self.segmenter)
        for part in (self.panel.messages, self.strength, self.panel, self.next):
            # napari asks for the width before it applies its theme, without which buttons are wider.
            part.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            self.footer.addWidget(part)
        self.runner.started.connect(self.started)
        self.runner.ended.connect(self.ended)
        self.extend()
        for label in self.findChildren(StatusLabel):
            label.labels = self.form.labels
        self.follow_input()

    @property
    def live(self) -> LiveRun | None:
        """Return the latest run or preview."""
        return self.runner.live

    def shut_down(self) -> None:
        self.runner.stop()
        if self.next.before_after.isChecked():
            close_before_after(self.viewer)

    def telling_errors(self) -> AbstractContextManager[None]:
        return self.panel.status.telling_errors()

    # What a method's widget may override, besides the methods of `FormWidget`.

    def extend(self) -> None:
        """Add the widget's own controls, with `form.add_row` or to `body`."""

    def started(self) -> None:
        """React to the start of a run or a preview."""

    def ended(self) -> None:
        """React to its end, whatever the reason."""

    @staticmethod
    def report(run: Run, result: Result) -> str:
        """Return figures to show under the status. It runs on the worker thread, so it must not touch the GUI."""
        return ""
