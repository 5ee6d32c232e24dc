"""This module holds what the Segment widget shows of a retina: a thickness across one scan, or as a map."""

from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QLabel, QSizePolicy, QVBoxLayout, QWidget

from ...io.images import HEIDELBERG, read_image
from ...methods.segment.retina.boundaries import FIBRES, LINES, SLABS, THICKNESSES, WHOLE, Thickness
from ...methods.segment.retina.fundus import arc_means, fundus_map, sector_means
from ..controls.inputs import button, row_of
from ..controls.status import StatusLabel
from ..forms.pickers import narrow
from ..layers.live import show_colour_bar
from ..layers.record import ASIDE, KEY, SEPARATOR, LayerRecord
from ..layers.source import Source
from ..shell.next_steps import ExclusiveTask
from .correction import CorrectionBar
from .lines import LINE_NAMES, placement_of
from .plot import ThicknessPlot
from .scans import Place, RetinaScans

_BETWEEN = "between"
_VIEWS = {
    "thickness": "Retinal thickness",
    "rnfl_thickness": "Nerve fibre thickness",
    "gcl_ipl_thickness": "GCL+IPL thickness",
    "gcc_thickness": "Ganglion cell complex",
    "inl_thickness": "INL thickness",
    "opl_thickness": "OPL thickness",
    "onl_thickness": "ONL thickness",
    "rpe_elevation": "RPE elevation",
    _BETWEEN: "Between two lines",
    "slab_nerve_fibres": "En face: nerve fibres",
    "slab_inner": "En face: inner layers",
    "slab_outer": "En face: outer bands",
    "slab_choroid": "En face: choroid",
}
_DEVICE_ENDS = {"thickness": "bruchs_membrane", "rnfl_thickness": "rnfl"}


class RetinaPanel(QWidget):
    """This panel shows a retina's thickness under the controls that correct its lines."""

    corrected = Signal()

    def __init__(self, viewer: Any, status: StatusLabel) -> None:
        super().__init__()
        self._viewer, self._status = viewer, status
        self.scans: RetinaScans | None = None
        self.bar, self.plot = CorrectionBar(viewer, status), ThicknessPlot()
        self.view, self.top, self.bottom = (narrow(QComboBox()) for _ in range(3))
        self.add_map = button("Add map", "Add this map to the viewer as a layer.")
        self.flatten = button("Flatten", "Add the scans as a layer, with the pigment epithelium level.")
        self.plot.setToolTip("<p>Gaps are doubtful. In a map, click to move the centre of the sectors.</p>")
        self._ends = QWidget()
        self._ends.setLayout(ends := row_of(self.top, QLabel("to"), self.bottom))
        ends.setContentsMargins(0, 0, 0, 0)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.bar)
        layout.addLayout(row_of(self.view, self.add_map, self.flatten))
        layout.addWidget(self._ends)
        layout.addWidget(self.plot)
        for box, line in ((self.top, "elm"), (self.bottom, "rpe")):
            box.addItems(LINE_NAMES.values())
            box.setCurrentIndex(LINES.index(line))
        for box in (self.view, self.top, self.bottom):
            box.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
            box.activated.connect(lambda: self._draw())
        self._device: dict[str, np.ndarray] = {}
        self._plotted: list[Place] = []
        self._task = ExclusiveTask(status)
        self.bar.corrected.connect(self._correction_made)
        self.add_map.clicked.connect(self._add_map)
        self.flatten.clicked.connect(self._flatten)
        self.plot.picked.connect(self._move_centre)

    def open(self, scans: RetinaScans, labels: Any, source: Source) -> None:
        self.scans, self._labels, self._source, self._device = scans, labels, source, {}
        self.bar.open(scans, labels, source)
        shown = self.view.currentData() or WHOLE.name
        if scans.eyes.examination.pattern == "circle" and shown == WHOLE.name:
            shown = FIBRES.name
        self.view.clear()
        for name, title in _VIEWS.items():
            if name not in SLABS or self._is_map:
                self.view.addItem(title, name)
        self.view.setCurrentIndex(max(self.view.findData(shown), 0))
        for asked in scans.settings.thicknesses[len(THICKNESSES) :]:
            self.top.setCurrentIndex(LINES.index(asked.top))
            self.bottom.setCurrentIndex(LINES.index(asked.bottom))
        self.add_map.setVisible(self._is_map)
        self._draw()
        path = Path(source.layer.source.path or "")
        if path.suffix.lower() in HEIDELBERG and scans.depth == "Y" and not self._task.busy:
            self._task.start(lambda: read_image(path).extras, lambda extras: self._compare_with(scans, extras))

    def shut(self) -> None:
        self.bar.shut()
        self.scans = None

    def follow(self, *, everywhere: bool = False) -> None:
        """Show the scan on screen, with whatever has been painted in it."""
        if not self.scans:
            return
        moved = [self.scans.read_labels(place) for place in (self.scans if everywhere else [self.bar.place])]
        if any(moved):
            self._correction_made()
        elif self.bar.place not in self._plotted:
            self._draw()
        self.bar.show_lines()

    @property
    def exported(self) -> list[Thickness]:
        """Return the thicknesses that go in a table: those of the run, and the one in view."""
        assert self.scans
        return list(dict.fromkeys([*self.scans.settings.thicknesses, self._thickness or WHOLE]))

    def summary(self) -> str:
        assert self.scans
        scans, place, examination = self.scans, self.bar.place, self.scans.eyes.examination
        thickness = scans.thickness(WHOLE, scans.same_eye(place))
        text = describe_thickness(thickness, examination.unit)
        if np.isfinite(central := examination.sectors(thickness, scans.grid_centre(place)).get("centre", np.nan)):
            text += f" Central thickness {central:.0f} µm."
        if examination.layout and not examination.eye:
            text += " The eye is unknown, so no sector is nasal or temporal."
        return text

    def save_figure(self, path: Path) -> None:
        """Write what the plot shows as a picture for print."""
        figure = ThicknessPlot(for_print=True)
        self._draw_into(figure)
        figure.save(path)
        figure.deleteLater()

    @property
    def _is_map(self) -> bool:
        assert self.scans
        return bool(self.scans.eyes.examination.layout) or self.scans.eyes.examination.pattern == "raster"

    @property
    def _thickness(self) -> Thickness | None:
        """Return the thickness in view, or None if that is a slab."""
        if (name := self.view.currentData()) == _BETWEEN:
            return Thickness.between(LINES[self.top.currentIndex()], LINES[self.bottom.currentIndex()])
        return next((each for each in THICKNESSES if each.name == name), None)

    @property
    def _title(self) -> str:
        assert self.scans
        name, thickness = self.view.currentData(), self._thickness
        title = f"{self.top.currentText()} to {self.bottom.currentText()}" if name == _BETWEEN else _VIEWS[name]
        return f"{title} ({self.scans.settings.unit})" if thickness else title

    def _values(self, places: list[Place]) -> np.ndarray:
        assert self.scans
        thickness = self._thickness
        return (
            self.scans.thickness(thickness, places) if thickness else self.scans.slab(self.view.currentData(), places)
        )

    def _on_the_fundus(self, values: np.ndarray) -> tuple[np.ndarray, tuple[float, float] | None]:
        """Return the picture of a map, and the size of its pixels if that is known."""
        assert self.scans
        if layout := self.scans.eyes.examination.layout:
            return fundus_map(layout, values)
        return values[:: 1 if self.scans.settings.first_scan == "superior" else -1], None

    def _draw(self) -> None:
        assert self.scans
        self._ends.setVisible(self.view.currentData() == _BETWEEN)
        self._plotted = self.scans.same_eye(self.bar.place) if self._is_map else [self.bar.place]
        self.bar.show_lines()
        self._draw_into(self.plot)

    def _draw_into(self, plot: ThicknessPlot) -> None:
        assert self.scans
        scans, name, place, examination = (
            self.scans,
            self.view.currentData(),
            self.bar.place,
            self.scans.eyes.examination,
        )
        values = self._values(self._plotted)
        if self._is_map:
            plot.draw_map(*self._on_the_fundus(values), self._title, grey=name in SLABS)
            if examination.layout:
                plot.draw_sides(examination.eye)
            if examination.layout and self._thickness and (centre := scans.grid_centre(place)):
                plot.draw_sectors(centre.point, sector_means(examination.layout, values, centre.point))
            return
        device = self._device[name][scans.where(place).get("Z", 0)] if name in self._device else None
        if examination.pattern == "circle":
            plot.draw_circle(values[0], device, arc_means(values[0]), examination.unit)
        else:
            plot.draw_profile(values[0], device, scans.steps[scans.lateral], examination.unit)
        plot.name_subject(self._title)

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

    def _correction_made(self) -> None:
        self._draw()
        self.corrected.emit()

    def _move_centre(self, right: float, up: float) -> None:
        if self.scans and self.scans.eyes.examination.layout and self._thickness:
            self.scans.chosen[self.scans.eye_of(self.bar.place)] = complex(right, up)
            self._correction_made()

    def _add_map(self) -> None:
        assert self.scans
        values, steps = self._on_the_fundus(self._values(self.scans.same_eye(self.bar.place)))
        # Below the scan, and as wide, so that the columns of a level raster are the scan's.
        scan, title = self._source.layer, self._title
        (_, left), (bottom, right) = scan.extent.world[:, -2:]
        step = float(right - left) / max(1, values.shape[1] - 1)
        scale = (step * steps[0] / steps[1] if steps else step * values.shape[1] / len(values), step)
        layer = self._viewer.add_image(
            values,
            name=(title if title[1].isupper() else title.lower()) + SEPARATOR + self._source.name,
            colormap="viridis" if self._thickness else "gray",
            scale=scale,
            translate=(bottom + scale[0], left),
            units=scan.units[-2:],
            metadata={ASIDE: True, KEY: LayerRecord("YX", dict(zip("YX", steps or (), strict=False)), scale)},
        )
        if self._thickness:
            show_colour_bar(layer)
        self._viewer.reset_view()

    def _flatten(self) -> None:
        assert self.scans
        source, labels = self._source.layer, self._labels
        looks = {
            "name": "flattened" + SEPARATOR + self._source.name,
            "contrast_limits": source.contrast_limits,
            "gamma": source.gamma,
            "rgb": False,
            "metadata": {ASIDE: True},
        }
        with self._status.telling_errors():
            self.follow(everywhere=True)
            self._task.start(
                self.scans.flattened, lambda flat: self._viewer.add_image(flat, **placement_of(labels), **looks)
            )


def describe_thickness(thickness: np.ndarray, unit: str) -> str:
    known = thickness[np.isfinite(thickness)]
    if not known.size:
        return "No thickness."
    share = (
        "" if known.size == thickness.size else f", over {min(known.size / thickness.size, 0.99):.0%} of the columns"
    )
    return f"Mean thickness {known.mean():.0f} {unit}{share}."
