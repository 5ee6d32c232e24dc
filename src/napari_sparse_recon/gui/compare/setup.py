"""This module lets the user choose what to compare: methods to run on an input, or layers that exist."""

from typing import Any, get_args

from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit, QVBoxLayout, QWidget

from ...core.settings import Presentation
from ..catalogue import METHOD_WIDGETS
from ..forms.editors import parse_numbers
from ..forms.pickers import LayerChecklist, is_image, narrow
from ..forms.plan import FormPlan
from ..shell.widget import MethodWidget

EXISTING = "Existing layers"


class MethodTicks(QWidget):
    """This widget has a tick for each method to compare."""

    def __init__(self, names: tuple[str, ...], plan: FormPlan) -> None:
        super().__init__()
        self.boxes = {name: QCheckBox(plan.wording("method", name)) for name in names}
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        for box in self.boxes.values():
            layout.addWidget(box)
        self.tick(names[:2])

    def tick(self, names: tuple[str, ...]) -> None:
        for name, box in self.boxes.items():
            box.setChecked(name in names)

    def ticked(self) -> list[str]:
        return [name for name, box in self.boxes.items() if box.isChecked()]


class MethodSetup:
    """This is a method's own widget, of which only the form is shown, with ticks in place of its choice of method."""

    def __init__(self, widget: MethodWidget) -> None:
        self.widget = widget
        self.page = widget.take_body()
        widget.setParent(self.page)
        widget.hide()
        self.ticks = MethodTicks(get_args(widget.method.settings.model_fields["method"].annotation), widget.plan)
        self.sweep, self.region = QLineEdit(placeholderText="1"), narrow(QComboBox())
        self.region.addItems(["what is on screen", "the whole layer"])
        basic = Presentation(basic=True)
        widget.form.add_row("method", self.ticks, "The methods to run.", Presentation("Methods", basic=True))
        widget.form.add_row("strengths", self.sweep, "One or more factors on the weight, such as 0.5 1 2.", basic)
        widget.form.add_row("region", self.region, "How much of the input to solve.", basic)
        for box in self.ticks.boxes.values():
            box.toggled.connect(self._follow_ticks)
        self._follow_ticks()

    def strengths(self) -> list[float]:
        try:
            return list(dict.fromkeys(parse_numbers(self.sweep.text() or "1", several=True)))
        except ValueError:
            raise ValueError(f"Strengths must be numbers separated by spaces, not {self.sweep.text()!r}.") from None

    def _follow_ticks(self) -> None:
        self.widget.form.show_also(self.ticks.ticked())


class CompareSetup(QWidget):
    """This panel chooses what to compare."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer, self._classes = viewer, {cls.method.title: cls for cls in METHOD_WIDGETS}
        self._tasks: dict[str, MethodSetup] = {}
        self.choice, self.existing = narrow(QComboBox()), LayerChecklist(viewer, is_image)
        self.choice.addItems([EXISTING, *self._classes])
        self.choice.setToolTip("<p>Compare layers that exist, or run several methods of one kind on an input.</p>")
        self.existing.setToolTip("<p>Tick two or more layers.</p>")
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.addWidget(self.choice)
        self._layout.addWidget(self.existing)
        self._layout.addStretch(1)
        self.choice.currentTextChanged.connect(self._switch)

    @property
    def task(self) -> MethodSetup | None:
        return self._tasks.get(self.choice.currentText())

    def _switch(self, title: str) -> None:
        if title in self._classes and title not in self._tasks:
            self._tasks[title] = MethodSetup(self._classes[title](self._viewer))
            self._layout.insertWidget(1, self._tasks[title].page)
            self._tasks[title].widget.wheel.guard(self._tasks[title].page)
        self.existing.setVisible(title == EXISTING)
        for name, task in self._tasks.items():
            task.page.setVisible(name == title)
