"""The buttons that hand a result or the settings on."""

from qtpy.QtWidgets import QMenu, QWidget

from ..controls.buttons import button, row_of
from .docks import open_dock
from .form_widget import FormWidget
from .runner import Runner


class NextSteps(QWidget):
    def __init__(self, widget: FormWidget, runner: Runner, recipes: QMenu, segmenter: str | None) -> None:
        super().__init__()
        self._viewer, self._runner, self._segmenter = widget.viewer, runner, segmenter
        self.recipe = button("Recipe", "Save, load or copy these settings.")
        self.recipe.setMenu(recipes)
        self.compare = button("Compare", "Run several methods or strengths on this input, side by side.")
        self.compare.clicked.connect(lambda: open_dock(self._viewer, "Compare").take_from(widget))
        self.segment = button("Segment result", "Outline and measure what is in the last result.")
        self.segment.clicked.connect(self._segment)
        self.segment.setEnabled(False)
        self.setLayout(row_of(self.recipe, self.compare, self.segment))
        self.compare.setVisible(segmenter is not None)
        self.segment.setVisible(segmenter is not None)
        runner.ended.connect(self._ended)

    def _ended(self) -> None:
        assert self._runner.live
        self.segment.setEnabled(self._runner.live.display.shown in list(self._viewer.layers))

    def _segment(self) -> None:
        assert self._runner.live
        segment = open_dock(self._viewer, "Segment")
        segment.input.select([self._runner.live.display.shown])
        if segment.form.editors["method"].get() in ("watershed", "retina"):  # the others suit any image
            segment.form.set_options({"method": self._segmenter})
