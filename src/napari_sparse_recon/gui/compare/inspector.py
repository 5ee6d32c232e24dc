"""Looking at a comparison that is on the stage: its view, its figures and its exports."""

from collections.abc import Callable
from typing import Any

from napari.layers import Shapes
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QComboBox, QFormLayout, QVBoxLayout, QWidget

from ...engine.background import Background
from ...engine.batch import explain
from ..controls.buttons import row_of
from ..controls.plot import Plot
from ..forms.layer_picker import LayerPicker, is_image, narrow
from .entry import Entry
from .figures import Figures, measurement
from .stage import Stage
from .table import FigureTable
from .views import Curtain, Profile, curve_colour, difference, drawing_layer

GRID, CURTAIN, DIFFERENCE, PROFILE, REGIONS = "Side by side", "Curtain", "Difference", "Line profile", "Draw regions"


class Inspector(QWidget):
    failed = Signal(str)

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self.stage: Stage | None = None
        self.entries: list[Entry] = []
        self.tool: Any = None
        """The `Curtain` or `Profile` in use."""
        self._extra: Any = None
        self._edge: Any = None
        self._pending: dict[str, tuple[Background[Any], Callable[[Any], None]]] = {}
        self._figures: dict[Entry, Figures] = {}
        self._poll = QTimer(self, interval=30, timeout=self._collect)
        self._rest = QTimer(self, interval=150, singleShot=True, timeout=self.measure)
        self._build()
        viewer.dims.events.point.connect(self._moved)
        viewer.scene.camera.events.zoom.connect(self._zoomed)
        viewer.layers.events.renamed.connect(self._fill)
        viewer.layers.events.removed.connect(self._removed)

    @property
    def busy(self) -> bool:
        return bool(self._pending) or self._rest.isActive()

    @property
    def shown(self) -> list[Any]:
        return [entry.shown for entry in self.entries if entry.shown is not None]

    def begin(self, stage: Stage, entries: list[Entry]) -> None:
        self.stage, self.entries, self._figures = stage, list(entries), {}
        for picker, layer in ((self.first, self.shown[-2:][0]), (self.second, self.shown[-1])):
            picker.blockSignals(True)
            picker.set_others([])
            picker.select(layer)
            picker.blockSignals(False)
        self.view.setCurrentText(GRID)
        self.change_view()
        self.measure()

    def end(self) -> None:
        self.stage, self.entries = None, []
        self._rest.stop()
        for background, _ in self._pending.values():
            background.control.stop()
        self._pending.clear()
        self._drop_extra()

    def arrange(self) -> None:
        """Hide whatever does not belong to the view."""
        if self.stage is None:
            return
        view, first = self.view.currentText(), self.first.layer
        if view == GRID:
            self.stage.show(self.shown, side_by_side=True, named=self.shown)
        else:
            top = self.regions.layer if view == REGIONS else self._extra
            named = top if view in (CURTAIN, DIFFERENCE) else first
            self.stage.show(
                [top] if view == DIFFERENCE else [first, top, self._edge], side_by_side=False, named=[named]
            )

    def change_view(self) -> None:
        view, first, second = self.view.currentText(), self.first.layer, self.second.layer
        self._drop_extra()
        if self.stage is None or first is None:
            return
        self.first.setVisible(view != GRID)
        self.second.setVisible(view in (CURTAIN, DIFFERENCE))
        self.plot.setVisible(view == PROFILE)
        if view == CURTAIN:
            self.tool = Curtain(self.viewer, first, second)
            self._edge = self.tool.edge
        elif view == PROFILE:
            self.tool = Profile(self.viewer, [entry.shown for entry in self._profiled()] or [first], self.plot)
        elif view == DIFFERENCE:
            self._submit("difference", difference(self.viewer, first, second), self._add_difference)
        elif view == REGIONS:
            if self.regions.layer is None:
                self.regions.select(drawing_layer(self.viewer, first, "regions", edge_color="cyan"))
                self.stage.own(self.regions.layer)
            self.viewer.layers.selection.active = self.regions.layer
            self.regions.layer.mode = "add_rectangle"
        self._extra = self.tool and self.tool.layer
        self.arrange()
        self.link_contrast()
        self._fill()

    def link_contrast(self) -> None:
        alike = [entry for entry in self.entries if entry.ready and None not in (entry.shown, entry.measured)]
        if self.stage and alike:
            leader = next((entry for entry in alike if entry.recipe), alike[0]).shown
            curtain = (
                [self._extra] if self.view.currentText() == CURTAIN and self._is_measured(self.second.layer) else []
            )
            self.stage.link([entry.shown for entry in alike] + curtain, leader)

    def measure(self) -> None:
        entries = [entry for entry in self.entries if entry.ready and entry.measured is not None]

        def deliver(rows: list[Figures]) -> None:
            self._figures = dict(zip(entries, rows, strict=True))
            self._fill()

        if entries:
            self._submit(
                "figures", measurement(self.viewer, entries, self.reference.layer, self.regions.layer), deliver
            )
        self._fill()

    def _build(self) -> None:
        self.view, self.table = narrow(QComboBox()), FigureTable()
        self.view.addItems([GRID, CURTAIN, DIFFERENCE, PROFILE, REGIONS])
        self.first, self.second = (LayerPicker(self.viewer, lambda layer: layer in self.shown) for _ in range(2))
        self.reference = LayerPicker(self.viewer, is_image, ["none"])
        self.regions = LayerPicker(self.viewer, self._holds_regions, ["found automatically"])
        self.view.setToolTip("<p>Drag in the image to move the curtain or the ends of the line.</p>")
        self.reference.setToolTip("<p>A layer with the true image, for PSNR, SSIM and SNR.</p>")
        self.regions.setToolTip("<p>A Shapes layer. Its darkest shape is the background; the others are signal.</p>")
        self.plot = Plot(150)
        form = QFormLayout()
        form.setVerticalSpacing(4)
        form.addRow("Reference", self.reference)
        form.addRow("Regions", self.regions)
        form.addRow("View", self.view)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(form)
        layout.addLayout(row_of(self.first, self.second))
        layout.addWidget(self.plot)
        layout.addWidget(self.table)
        layout.addStretch()
        for signal in (self.view.currentTextChanged, self.first.activated, self.second.activated):
            signal.connect(lambda _: self.change_view())
        self.reference.changed.connect(self._rest.start)
        self.regions.changed.connect(self._watch_regions)

    def _holds_regions(self, layer: Any) -> bool:
        return isinstance(layer, Shapes) and layer.name != "profile"

    def _is_measured(self, layer: Any) -> bool:
        return any(entry.shown is layer and entry.measured is not None for entry in self.entries)

    def _profiled(self) -> list[Entry]:
        return [entry for entry in self.entries if None not in (entry.shown, entry.measured)]

    def _watch_regions(self) -> None:
        if self.regions.layer is not None:
            self.regions.layer.events.data.connect(self._moved)
        self._rest.start()

    def _moved(self, _event: Any = None) -> None:
        if self.stage:
            self._rest.start()
            if self.tool:
                self.tool.draw()

    def _zoomed(self, _event: Any = None) -> None:
        if isinstance(self.tool, Curtain):
            self.tool.draw()

    def _removed(self, event: Any) -> None:
        kept = [entry for entry in self.entries if event.value not in (entry.shown, entry.measured)]
        if len(kept) < len(self.entries) or event.value in (self._extra, self._edge):
            self.entries, self.tool = kept, None
            QTimer.singleShot(0, self._back_to_grid)  # the layer list must not change while it is telling of a change

    def _back_to_grid(self) -> None:
        self.view.setCurrentText(GRID)
        self._fill()

    def _fill(self, _event: Any = None) -> None:
        colours = {entry: curve_colour(number) for number, entry in enumerate(self._profiled())}
        rows = {entry: self._figures.get(entry, {}) for entry in self.entries if entry.measured is not None}
        self.table.fill(rows, colours if self.view.currentText() == PROFILE else {})

    def _add_difference(self, add: Callable[[], Any]) -> None:
        self._extra = add()
        self.arrange()

    def _drop_extra(self) -> None:
        extras, self._extra, self._edge, self.tool = (self._edge, self._extra), None, None, None
        self._pending.pop("difference", None)
        for extra in extras:
            if extra is not None and extra in self.viewer.layers:
                self.viewer.layers.remove(extra)

    def _submit(self, kind: str, work: Callable[[], Any], deliver: Callable[[Any], None]) -> None:
        if kind in self._pending:
            self._pending[kind][0].control.stop()
        self._pending[kind] = (Background(work), deliver)
        self._poll.start()

    def _collect(self) -> None:
        for kind, (background, deliver) in list(self._pending.items()):
            if background.done:
                del self._pending[kind]
                if background.error:
                    self.failed.emit(explain(background.error))
                else:
                    deliver(background.value)
        if not self._pending:
            self._poll.stop()
