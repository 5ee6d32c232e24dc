"""This module shows a comparison that is under way: its view, its figures and its exports."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyqtgraph
from napari.layers import Shapes
from napari.utils import Colormap
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QFormLayout, QVBoxLayout, QWidget

from ...core.messages import Remark
from ...io.channel_looks import shows_at
from ..controls.inputs import row_of
from ..controls.plot import Plot
from ..controls.status import WarningLabel
from ..forms.pickers import LayerPicker, is_image, narrow
from ..layers.before_after import Curtain, ViewerArrangement
from ..layers.lineage import siblings_of
from ..layers.raster import (
    Raster,
    area_in_view,
    common_grid,
    displayed_axes,
    placed_on,
    to_index,
    to_world,
    world_matrix,
)
from ..layers.record import ASIDE
from ..layers.source import channel_name
from ..pending import BackgroundTask
from .series import CompareEntry
from .table import COLUMNS, Figures, FigureTable, main_columns, measurement

_PROFILE_POINTS = 600
_PROFILE_ENDS = ((0.5, 0.1), (0.5, 0.9))
"""This says where the line starts out, in shares of the height and the width in view."""
_LINE_WIDTH = 1 / 250
"""This is a share of the image's longer side."""
_DIVERGING = Colormap(["#2166ac", "#f7f7f7", "#b2182b"], name="difference")


def difference(viewer: Any, first: Any, second: Any) -> Callable[[], Callable[[], Any]]:
    """Return work for another thread, which returns a function that adds the layer ``first − second``."""
    rasters, displayed = [Raster.of(viewer, layer) for layer in (first, second)], displayed_axes(viewer)
    name = f"{first.name} − {second.name}"

    def subtract() -> Callable[[], Any]:
        grid = common_grid(rasters, displayed)
        values = np.nan_to_num(rasters[0].on(grid) - rasters[1].on(grid))
        reach = float(np.percentile(np.abs(values), 99.9)) or 1.0

        def add() -> Any:
            look = {"colormap": _DIVERGING, "contrast_limits": (-reach, reach), "rgb": False, "metadata": {ASIDE: True}}
            layer = viewer.add_image(values, name=name, **look, **placed_on(viewer, grid.matrix))
            layer.colorbar.visible = True
            return layer

        return add

    return subtract


def drawing_layer(viewer: Any, over: Any, name: str, **style: Any) -> Any:
    """Return an empty Shapes layer on the pixels of `over`."""
    width = max(over.extent.data[1, -2:] - over.extent.data[0, -2:]) * _LINE_WIDTH
    placed = placed_on(viewer, world_matrix(viewer, over))
    return viewer.add_shapes(ndim=over.ndim, name=name, edge_width=width, face_color="transparent", **style, **placed)


class Profile:
    """A profile is a line that can be dragged, and the values of some layers along it."""

    def __init__(self, viewer: Any, layers: Sequence[Any], plot: pyqtgraph.PlotWidget) -> None:
        self._viewer, self._layers, self._plot = viewer, layers, plot
        self.layer = drawing_layer(viewer, layers[0], "profile", edge_color="yellow")
        matrix, shown = world_matrix(viewer, layers[0]), displayed_axes(viewer)
        low, high = area_in_view(viewer, layers)
        points = np.tile(viewer.dims.point, (2, 1))
        points[:, shown] = low + (high - low) * _PROFILE_ENDS
        self.layer.add_lines(np.round(to_index(matrix, points)))
        self.layer.mode, self.layer.selected_data = "direct", {0}
        self.layer.events.data.connect(self.draw)
        self.draw()

    def draw(self, _event: Any = None) -> None:
        self._plot.clear()
        if not self.layer.data:
            return
        viewer, shown = self._viewer, displayed_axes(self._viewer)
        ends = to_world(world_matrix(viewer, self.layer), self.layer.data[-1][[0, -1]])[:, shown]
        points = np.tile(viewer.dims.point, (_PROFILE_POINTS, 1))
        points[:, shown] = np.linspace(ends[0], ends[1], _PROFILE_POINTS)
        distance = np.linspace(0, np.linalg.norm(ends[1] - ends[0]), _PROFILE_POINTS)
        self._plot.setLabel("bottom", f"{viewer.layers.units[-1]:~P}" if viewer.layers.units else "")
        for number, layer in enumerate(self._layers):
            pen = pyqtgraph.mkPen(curve_colour(number), width=1.5)
            self._plot.plot(distance, Raster.of(viewer, layer).at(points), pen=pen, connect="finite")


def curve_colour(number: int) -> str:
    """Return one of Paul Tol's "vibrant" and "bright" colours, which stay distinct to colour-blind eyes, on either
    theme.
    """
    colours = ("#999999", "#0077bb", "#ee7733", "#009988", "#ee3377", "#33bbee", "#cc3311", "#ccbb44", "#aa3377")
    return colours[number % len(colours)]


GRID, CURTAIN, DIFFERENCE, PROFILE, REGIONS = "Side by side", "Curtain", "Difference", "Line profile", "Draw regions"
_REST_MS = 150
"""The figures are measured again once the sliders and the regions have been still for this long."""


class CompareInspector(QWidget):
    """This panel chooses how a comparison is viewed, and shows and exports its figures."""

    failed = Signal(str)

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._after_removal = QTimer(self, singleShot=True, timeout=self._back_to_grid)
        self.viewer = viewer
        self.stage: ViewerArrangement | None = None
        self.entries: list[CompareEntry] = []
        self.tool: Any = None
        """This is the `Curtain` or `Profile` in use."""
        self._extras: list[Any] = []
        """These are the layers that the view has added."""
        self._measuring, self._subtracting = (
            BackgroundTask(self, self.failed.emit),
            BackgroundTask(self, self.failed.emit),
        )
        self._figures: dict[CompareEntry, Figures] = {}
        self._rest = QTimer(self, interval=_REST_MS, singleShot=True, timeout=self.measure)
        self._build()
        viewer.dims.events.point.connect(self._moved)
        viewer.scene.camera.events.zoom.connect(self._zoomed)
        viewer.layers.events.renamed.connect(self._fill)
        viewer.layers.events.removed.connect(self._removed)

    @property
    def busy(self) -> bool:
        return self._measuring.busy or self._subtracting.busy or self._rest.isActive()

    @property
    def shown(self) -> list[Any]:
        return [entry.shown for entry in self.entries if entry.shown is not None]

    def begin(self, stage: ViewerArrangement, entries: list[CompareEntry]) -> None:
        self.stage, self.entries, self._figures = stage, list(entries), {}
        channels = max((entry.view for entry in entries), key=len)
        self.channel.clear()
        self.channel.addItems([channel_name(layer) for layer in channels])
        self._form.setRowVisible(self.channel, len(channels) > 1)
        self._list_layers(max(len(self.shown) - 2, 0), len(self.shown) - 1)
        self.view.setCurrentText(GRID)
        self.change_view()
        self.measure()

    def end(self) -> None:
        self.stage, self.entries = None, []
        self._rest.stop()
        self._measuring.cancel()
        self._drop_extra()

    def arrange(self) -> None:
        """Hide whatever does not belong to the view."""
        if self.stage is None:
            return
        view, first = self.view.currentText(), self.first.layer
        if view == GRID:
            views = [entry.view for entry in self.entries if entry.view]
            self.stage.show(views, named=self.shown)
        elif view == DIFFERENCE:
            self.stage.show([self._extras], named=self._extras)
        elif view == CURTAIN:
            self.stage.show([[*self._view_of(first), *self._extras]], named=self._extras[:1])
        else:
            self.stage.show([[first, *self._extras, self.regions.layer if view == REGIONS else None]], named=[first])

    def change_view(self) -> None:
        view, first, second = self.view.currentText(), self.first.layer, self.second.layer
        self._drop_extra()
        if self.stage is None or first is None:
            return
        self.first.setVisible(view != GRID)
        self.second.setVisible(view in (CURTAIN, DIFFERENCE))
        self.plot.setVisible(view == PROFILE)
        if view == CURTAIN:
            left, right = (next(entry for entry in self.entries if entry.shown is layer) for layer in (first, second))
            self.tool = Curtain(self.viewer, right.view, f"{left.name}  |  {right.name}")
            self._extras = self.tool.layers
        elif view == PROFILE:
            self.tool = Profile(self.viewer, [entry.shown for entry in self._profiled()] or [first], self.plot)
            self._extras = [self.tool.layer]
        elif view == DIFFERENCE:
            self._subtracting.start(difference(self.viewer, first, second), self._add_difference)
        elif view == REGIONS:
            if self.regions.layer is None:
                self.regions.select(drawing_layer(self.viewer, first, "regions", edge_color="cyan"))
                self.stage.own(self.regions.layer)
            self.viewer.layers.selection.active = self.regions.layer
            self.regions.layer.mode = "add_rectangle"
        self.arrange()
        self.link_contrast()
        self._fill()

    def link_contrast(self) -> None:
        alike = [entry for entry in self.entries if entry.ready and entry.view and entry.data]
        if self.stage and alike:
            leader = next((entry for entry in alike if entry.recipe), alike[0])
            views = [
                leader.view,
                *(entry.view for entry in alike if entry is not leader and _is_as_bright(entry, leader)),
            ]
            if isinstance(self.tool, Curtain) and self._view_of(self.second.layer) in views:
                views.append(self.tool.copies)
            self.stage.link(list(zip(*views, strict=False)))

    def measure(self) -> None:
        entries = [entry for entry in self.entries if entry.ready and entry.measured is not None]

        def deliver(rows: list[Figures]) -> None:
            self._figures = dict(zip(entries, rows, strict=True))
            self._fill()

        if entries:
            truth = self.reference.layer
            if truth is not None and len(channels := siblings_of(self.viewer, truth)) == len(entries[0].data):
                truth = channels[entries[0].channel]
            self._measuring.start(measurement(self.viewer, entries, truth, self.regions.layer), deliver)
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
        self.channel, self.warnings = narrow(QComboBox()), WarningLabel()
        self.channel.setToolTip("<p>The one that is measured, subtracted and profiled.</p>")
        self.channel.activated.connect(self._choose_channel)
        self.all_figures = QCheckBox("All figures")
        self.all_figures.toggled.connect(self._fill)
        self._form = form = QFormLayout()
        form.setVerticalSpacing(4)
        form.addRow("View", self.view)
        form.addRow("Channel", self.channel)
        form.addRow("Reference", self.reference)
        form.addRow("Regions", self.regions)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(form)
        layout.addLayout(row_of(self.first, self.second))
        layout.addWidget(self.plot)
        for part in (self.table, self.all_figures, self.warnings):
            layout.addWidget(part)
        layout.addStretch()
        for signal in (self.view.currentTextChanged, self.first.activated, self.second.activated):
            signal.connect(lambda _: self.change_view())
        self.reference.changed.connect(self._rest.start)
        self.regions.changed.connect(self._watch_regions)

    def _holds_regions(self, layer: Any) -> bool:
        return isinstance(layer, Shapes) and layer.name != "profile"

    def _view_of(self, layer: Any) -> Sequence[Any]:
        return next((entry.view for entry in self.entries if layer in entry.view), [layer])

    def _list_layers(self, first: int, second: int) -> None:
        for picker, index in ((self.first, first), (self.second, second)):
            picker.blockSignals(True)
            picker.set_others([])
            picker.select(self.shown[index])
            picker.blockSignals(False)

    def _choose_channel(self, channel: int) -> None:
        chosen = [self.shown.index(picker.layer) for picker in (self.first, self.second)]
        for entry in self.entries:
            entry.channel = channel
        self._list_layers(*chosen)
        self.change_view()
        self.measure()

    def _profiled(self) -> list[CompareEntry]:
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
        kept = [entry for entry in self.entries if event.value not in (*entry.view, *entry.data)]
        if len(kept) < len(self.entries) or event.value in self._extras:
            self.entries, self.tool = kept, None
            self._after_removal.start()  # the layer list must not change while it is telling of a change

    def _back_to_grid(self) -> None:
        self.view.setCurrentText(GRID)
        self._fill()

    def _fill(self, _event: Any = None) -> None:
        colours = {entry: curve_colour(number) for number, entry in enumerate(self._profiled())}
        rows = {entry: self._figures.get(entry, {}) | entry.facts for entry in self.entries if entry.data}
        known = [name for name in COLUMNS if any(name in row for row in rows.values())]
        function = next((entry.recipe["function"] for entry in rows if entry.recipe and "function" in entry.recipe), "")
        few = main_columns(function, known, has_regions=self.regions.layer is not None)
        self.table.fill(
            rows, known if self.all_figures.isChecked() else few, colours if self.view.currentText() == PROFILE else {}
        )
        warned: dict[Remark, list[str]] = {}
        for entry in self.entries:
            for warning in entry.warnings:
                warned.setdefault(warning, []).append(entry.name)
        self.warnings.warn([warning.under(", ".join(names)) for warning, names in warned.items()])

    def _add_difference(self, add: Callable[[], Any]) -> None:
        self._extras = [add()]
        self.arrange()

    def _drop_extra(self) -> None:
        extras, self._extras, self.tool = self._extras, [], None
        self._subtracting.cancel()
        for extra in extras:
            if extra in self.viewer.layers:
                self.viewer.layers.remove(extra)


def _is_as_bright(entry: CompareEntry, leader: CompareEntry) -> bool:
    return bool(entry.recipe) or shows_at(entry.shown.contrast_limits, leader.shown.contrast_limits)
