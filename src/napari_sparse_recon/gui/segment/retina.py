"""This module holds what the Segment widget shows of a retina, and the controls that correct it."""

from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QSizePolicy, QVBoxLayout, QWidget

from ...engine.tables import as_records
from ...io.images import HEIDELBERG, read_image
from ...methods.segment.retina.boundaries import SLABS, THICKNESSES
from ...methods.segment.retina.sectors import SECTORS, grid_centre, sector_means
from ..controls.inputs import button, row_of
from ..controls.status import StatusLabel
from ..forms.pickers import narrow
from ..layers.live import show_colour_bar
from ..layers.record import ASIDE, KEY, SEPARATOR, LayerRecord
from ..layers.source import Source
from ..shell.next_steps import ExclusiveTask
from .labels import DeferredLayerRemover
from .lines import LineLayer, placement_of
from .plot import ThicknessPlot
from .scans import Place, RetinaScans

_VIEWS = {
    "thickness": "Retinal thickness",
    "rnfl_thickness": "Nerve fibre thickness",
    "slab_nerve_fibres": "En face: nerve fibres",
    "slab_inner": "En face: inner layers",
    "slab_outer": "En face: outer bands",
    "slab_choroid": "En face: choroid",
}
_LINE_NAMES = ("Nearest line", "Inner limiting membrane", "Nerve fibres", "Ellipsoid zone", "Pigment epithelium")
_DEVICE_ENDS = {"thickness": "bruchs_membrane", "rnfl_thickness": "rnfl"}


class RetinaPanel(QWidget):
    """This panel shows a retina's layers and thickness, and has the controls that correct them."""

    corrected = Signal()

    def __init__(self, viewer: Any, status: StatusLabel) -> None:
        super().__init__()
        self._viewer, self._status = viewer, status
        self.scans: RetinaScans | None = None
        self.lines: LineLayer | None = None
        self.plot, self.view, self.line = ThicknessPlot(), narrow(QComboBox()), narrow(QComboBox())
        self.line.addItems(_LINE_NAMES)
        self.redraw = button("Redraw", "While this is on, drag along the scan where the line should run.")
        self.redraw.setCheckable(True)
        self.undo = button("Undo", "Take back the last line that was redrawn.")
        self.add_map = button("Add map", "Add this map to the viewer as a layer.")
        self.flatten = button("Flatten", "Add the scans as a layer, with the pigment epithelium level.")
        self.plot.setToolTip("<p>Gaps are doubtful. In a map, click to move the centre of the sectors.</p>")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(row_of(self.redraw, self.line, self.undo))
        layout.addLayout(row_of(self.view, self.add_map, self.flatten))
        for box in (self.line, self.view):
            box.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        layout.addWidget(self.plot)
        self._centre: tuple[float, float] | None = None
        self._device: dict[str, np.ndarray] = {}
        self._plotted: list[Place] = []
        self._task = ExclusiveTask(status)
        self._remover = DeferredLayerRemover(viewer, self)
        self.view.activated.connect(lambda: self._draw())
        self.redraw.toggled.connect(lambda on: self.lines.set_drawing(on) if self.lines else None)
        self.undo.clicked.connect(self._undo)
        self.add_map.clicked.connect(self._add_map)
        self.flatten.clicked.connect(self._flatten)
        self.plot.picked.connect(self._move_centre)

    def open(self, scans: RetinaScans, labels: Any, source: Source) -> None:
        self.shut()
        self._remover.remove_now()
        self.scans, self._labels, self._source, self._centre, self._device = scans, labels, source, None, {}
        self.lines = LineLayer(self._viewer, labels, scans, self._stroke_drawn)
        self._viewer.layers.selection.active = labels
        self.view.clear()
        for name in THICKNESSES + (SLABS if scans.slow else ()):
            self.view.addItem(_VIEWS[name], name)
        self.add_map.setVisible(bool(scans.slow))
        self.undo.setEnabled(bool(scans.history))
        self._draw()
        path = Path(source.layer.source.path or "")
        if path.suffix.lower() in HEIDELBERG and scans.depth == "Y" and not self._task.busy:
            self._task.start(lambda: read_image(path).extras, lambda extras: self._compare_with(scans, extras))

    def shut(self) -> None:
        self.redraw.setChecked(False)
        if self.lines:
            self._remover.add(self.lines.layer)
        self.scans = self.lines = None

    @property
    def place(self) -> Place:
        assert self.scans
        return self.scans.place_of(self._source.point(self._viewer))

    def follow(self, *, everywhere: bool = False) -> None:
        """Show the scan on screen, with whatever has been painted in it."""
        if not (self.scans and self.lines):
            return
        moved = [self.scans.read_labels(place) for place in (self.scans if everywhere else [self.place])]
        if any(moved):
            self._correction_made()
        elif self.place not in self._plotted:
            self._draw()
        self.lines.show(self.place)

    def summary(self) -> str:
        assert self.scans
        thickness = self.scans.profile("thickness", self.scans.volume_of(self.place))
        text = describe_thickness(thickness, self.scans.settings.unit)
        if self.scans.map_steps and np.isfinite(central := self._sectors(self.place, "thickness")[0]):
            text += f" Central thickness {central:.0f} µm."
        return text

    def sector_rows(self) -> np.ndarray:
        """Return a row for each sector of each volume."""
        assert self.scans
        scans, parts = self.scans, []
        for first in dict.fromkeys(scans.volume_of(place)[0] for place in scans):
            where = {axis: np.full(len(SECTORS), at) for axis, at in scans.where(first).items() if axis != scans.slow}
            means = {f"{name} (µm)": self._sectors(first, name) for name in THICKNESSES}
            parts.append(as_records(where | {"sector": np.array(SECTORS)} | means))
        return np.concatenate(parts)

    def _grid_centre(self, place: Place) -> tuple[float, float]:
        assert self.scans
        assert self.scans.map_steps
        thickness = self.scans.profile("thickness", self.scans.volume_of(place))
        return self._centre or grid_centre(thickness, self.scans.map_steps)[0]

    def _sectors(self, place: Place, name: str) -> np.ndarray:
        assert self.scans
        assert self.scans.map_steps
        values = self.scans.profile(name, self.scans.volume_of(place))
        return sector_means(values, self.scans.map_steps, self._grid_centre(place))

    def _draw(self) -> None:
        assert self.scans
        assert self.lines
        scans, name, place = self.scans, self.view.currentData(), self.place
        self._plotted, unit = scans.volume_of(place), scans.settings.unit
        values = scans.profile(name, self._plotted)
        self.lines.show(place)
        if not scans.slow:
            device = self._device[name][scans.where(place).get("Z", 0)] if name in self._device else None
            self.plot.draw_profile(values[0], device, scans.steps[scans.lateral], f"thickness ({unit})", unit)
            return
        title = _VIEWS[name] + (f" ({unit})" if name in THICKNESSES else "")
        self.plot.draw_map(values, scans.map_steps, title, grey=name in SLABS)
        if scans.map_steps and name in THICKNESSES and np.isfinite(means := self._sectors(place, name)).any():
            self.plot.draw_sectors(self._grid_centre(place), means)

    def _compare_with(self, scans: RetinaScans, extras: Any) -> None:
        if scans is not self.scans or "ilm" not in extras:
            return
        sizes = self._source.image.calibration.sizes
        for name, end in _DEVICE_ENDS.items():
            if end in extras and (rows := np.atleast_2d(extras[end].data - extras["ilm"].data)).shape == (
                sizes.get("Z", 1),
                sizes["X"],
            ):
                self._device[name] = rows * scans.steps["Y"]
        self._draw()

    def _stroke_drawn(self, stroke: np.ndarray) -> None:
        assert self.scans
        line, lines = self.line.currentIndex() - 1, self.scans.current[self.place].lines
        if line < 0:
            row, column = stroke[0]
            distances = np.abs(lines[:, int(np.clip(round(column), 0, lines.shape[1] - 1))] - row)
            line = int(np.argmin(np.nan_to_num(distances, nan=np.inf)))
        self.scans.redraw(self.place, line, stroke)
        self._labels.refresh()
        self._correction_made()

    def _undo(self) -> None:
        assert self.scans
        self.scans.undo()
        self._labels.refresh()
        self._correction_made()

    def _correction_made(self) -> None:
        assert self.scans
        self.undo.setEnabled(bool(self.scans.history))
        self._draw()
        self.corrected.emit()

    def _move_centre(self, scan: float, column: float) -> None:
        if self.scans and self.scans.map_steps:
            self._centre = scan, column
            self._correction_made()

    def _add_map(self) -> None:
        assert self.scans
        name, steps = self.view.currentData(), self.scans.map_steps
        values = self.scans.profile(name, self.scans.volume_of(self.place))
        # Below the scan, and as wide, so that its columns are the scan's.
        scan = self._source.layer
        (_, left), (bottom, right) = scan.extent.world[:, -2:]
        step = float(right - left) / max(1, values.shape[1] - 1)
        scale = (step * steps[0] / steps[1] if steps else step * values.shape[1] / len(values), step)
        title = _VIEWS[name].lower() + (f" ({self.scans.settings.unit})" if name in THICKNESSES else "")
        layer = self._viewer.add_image(
            values,
            name=title + SEPARATOR + self._source.name,
            colormap="gray" if name in SLABS else "viridis",
            scale=scale,
            translate=(bottom + scale[0], left),
            units=scan.units[-2:],
            metadata={ASIDE: True, KEY: LayerRecord("YX", dict(zip("YX", steps or (), strict=False)), scale)},
        )
        if name in THICKNESSES:
            show_colour_bar(layer)
        self._viewer.reset_view()

    def _flatten(self) -> None:
        assert self.scans
        source, placed = self._source.layer, placement_of(self._labels)
        looks = {
            "contrast_limits": source.contrast_limits,
            "gamma": source.gamma,
            "rgb": False,
            "metadata": {ASIDE: True},
        }
        name = "flattened" + SEPARATOR + self._source.name
        with self._status.telling_errors():
            self.follow(everywhere=True)
            self._task.start(
                self.scans.flattened, lambda flat: self._viewer.add_image(flat, name=name, **placed, **looks)
            )


def describe_thickness(thickness: np.ndarray, unit: str) -> str:
    known = thickness[np.isfinite(thickness)]
    if not known.size:
        return "No thickness."
    share = (
        "" if known.size == thickness.size else f", over {min(known.size / thickness.size, 0.99):.0%} of the columns"
    )
    return f"Mean thickness {known.mean():.0f} {unit}{share}."
