"""This module plots a retinal thickness across one scan, around a circle, or as a map with the ETDRS grid."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph
from qtpy.QtCore import QRectF, Qt, Signal
from qtpy.QtGui import QImage, QPainter

from ...core.calibration import Eye
from ...io.atomic import atomic_path
from ...methods.segment.retina.fundus import RADII, SECTOR_MIDDLES, degrees_around
from ..controls.plot import CURVE, Plot, style_axis

_PROFILE_HEIGHT, _MAP_HEIGHT = 140, 230
_PRINT_SIDE, _PRINT_ZOOM = 460, 4
"""A figure is laid out at this width in points, and drawn with so many pixels to each."""
_AROUND = {"temporal": (0, 360), "superior": (90,), "nasal": (180,), "inferior": (270,)}


class ThicknessPlot(Plot):
    """This plot shows a thickness in the dock or, `for_print`, in black on white. A map's y runs down."""

    picked = Signal(float, float)
    """It gives the point of the fundus that was clicked in the map: to the right of the middle, and above it."""

    def __init__(self, *, for_print: bool = False) -> None:
        super().__init__(_PROFILE_HEIGHT)
        self._for_print = for_print
        self.profile = self.plot(pen=pyqtgraph.mkPen(CURVE, width=2), connect="finite")
        self.device = self.plot(pen=pyqtgraph.mkPen("#888", style=Qt.PenStyle.DashLine), connect="finite")
        self.map = pyqtgraph.ImageItem()
        self.addItem(self.map)
        self._grid = self.plot(
            pen=pyqtgraph.mkPen("w", width=_PRINT_ZOOM if for_print else 1), connect="finite", antialias=True
        )
        self.figures = [self._add_text((0.5, 0.5)) for _ in SECTOR_MIDDLES]
        self.sides = [self._add_text(anchor) for anchor in ((0, 0), (1, 1), (0, 1))]
        self._bar = pyqtgraph.ColorBarItem(colorMap="viridis", interactive=False, width=10, colorMapMenu=False)
        self._bar.setImageItem(self.map, insert_in=self.getPlotItem())
        style_axis(self._bar.axis)
        self._corner = (1.0, 1.0)
        self.scene().sigMouseClicked.connect(self._clicked)
        if for_print:
            self.setBackground("w")
            self.profile.setPen(CURVE, width=2 * _PRINT_ZOOM)
            self.device.setPen("#888", width=_PRINT_ZOOM, style=Qt.PenStyle.DashLine)
            for axis in (self.getAxis("left"), self.getAxis("bottom"), self._bar.axis):
                axis.setTextPen("k")
                axis.setPen("k", width=_PRINT_ZOOM / 2)

    def draw_profile(self, values: np.ndarray, device: np.ndarray | None, step: float, unit: str) -> None:
        self._draw_curves(step * np.arange(len(values)), values, device, f"position ({unit})", unit)

    def draw_circle(self, values: np.ndarray, device: np.ndarray | None, means: Mapping[str, float], unit: str) -> None:
        """Draw a thickness around the optic disc, with the `means` of the whole circle and of its quadrants."""
        said = {name: f" {mean:.0f}" if np.isfinite(mean) else "" for name, mean in means.items()}
        self._draw_curves(
            degrees_around(len(values)), values, device, f"0° to 360°; global{said['global'] or ' doubtful'}", unit
        )
        ticks = [(at, name[0].upper() + said[name]) for name, places in _AROUND.items() for at in places]
        self.getAxis("bottom").setTicks([ticks])
        self.setXRange(-25, 385, padding=0)

    def name_subject(self, title: str) -> None:
        """Say in a figure which thickness its curve is. In the dock, the list above the plot does."""
        if self._for_print:
            self.setTitle(title, color="k")

    def draw_map(self, values: np.ndarray, steps: tuple[float, float] | None, title: str, *, grey: bool) -> None:
        """Draw a picture of the fundus. Without its `steps` in µm, the axes count scans and columns."""
        self._arrange(is_map=True)
        height, width = np.multiply(steps or (1.0, 1.0), values.shape)
        self._corner = width / 2, height / 2
        self.setLabel("left", "scan")
        self.showAxis("left", steps is None)
        self._name_bottom(title)
        if steps:
            self.getAxis("bottom").setTicks([[(1000 * mm, f"{mm} mm") for mm in range(-12, 13, 3)]])
        left, top = (-width / 2, -height / 2) if steps else (-0.5, -0.5)
        low, high = _range(values, 0.5)
        self.map.setImage(values, axisOrder="row-major", rect=(left, top, width, height), levels=(low, high))
        self._bar.setColorMap(pyqtgraph.ColorMap(None, ["k", "w"]) if grey else pyqtgraph.colormap.get("viridis"))
        self._bar.setLevels((low, high))
        self.setAspectLocked(bool(steps))
        self.autoRange(items=[self.map], padding=0.05 if self._for_print else 0)

    def draw_sides(self, eye: Eye | None) -> None:
        """Name the eye in an upper corner of the map, and its sides in the lower ones."""
        (x, y), sides = (
            self._corner,
            {"right": ("nasal", "temporal"), "left": ("temporal", "nasal"), None: ("", "")}[eye],
        )
        texts = (f"{eye} eye" if eye else "eye unknown", *sides)
        for item, text, place in zip(self.sides, texts, ((-x, -y), (x, y), (-x, y)), strict=True):
            item.setText(text)
            item.setPos(*place)
            item.setVisible(bool(text))

    def draw_sectors(self, centre: complex, means: np.ndarray) -> None:
        """Draw the ETDRS grid over the map, around a point of the fundus, with the `sector_means`."""
        circle, gap = np.exp(2j * np.pi * np.linspace(0, 1, 129)), complex(np.nan, np.nan)
        spokes = [np.array([RADII[0], RADII[-1]]) * 1j ** (quarter + 0.5) for quarter in range(4)]
        points = np.concatenate([np.append(part, gap) for part in (*(radius * circle for radius in RADII), *spokes)])
        self._grid.setData((centre + points).real, -(centre + points).imag)
        self._grid.setVisible(bool(np.isfinite(means).any()))
        for figure, place, mean in zip(self.figures, centre + SECTOR_MIDDLES, means, strict=True):
            figure.setText(f"{mean:.0f}")
            figure.setPos(place.real, -place.imag)
            figure.setVisible(bool(np.isfinite(mean)))

    def save(self, path: Path) -> None:
        """Write the plot as a PNG, over any file of that name."""
        self.setFixedSize(_PRINT_SIDE, round(_PRINT_SIDE * (0.95 if self.map.isVisible() else 0.55)))
        self.grab()  # a widget that was never shown is laid out only when it is painted
        picture = QImage(self.size() * _PRINT_ZOOM, QImage.Format.Format_RGB32)
        picture.fill(Qt.GlobalColor.white)
        painter = QPainter(picture)
        painter.setRenderHints(QPainter.RenderHint.Antialiasing | QPainter.RenderHint.TextAntialiasing)
        self.scene().render(painter, QRectF(picture.rect()), self.sceneRect())
        painter.end()
        with atomic_path(path, overwrite=True) as partial:
            if not picture.save(str(partial), "PNG"):
                raise OSError(f"{path} cannot be written.")

    def _add_text(self, anchor: tuple[float, float]) -> pyqtgraph.TextItem:
        text = pyqtgraph.TextItem(color="w", anchor=anchor, fill=(0, 0, 0, 110))
        text.textItem.document().setDocumentMargin(1 if self._for_print else 0)
        text.setScale(1.1 if self._for_print else 0.8)
        self.addItem(text, ignoreBounds=True)
        return text

    def _draw_curves(
        self, across: np.ndarray, values: np.ndarray, device: np.ndarray | None, label: str, unit: str
    ) -> None:
        self._arrange(is_map=False)
        self.setLabel("left", f"thickness ({unit})")
        self._name_bottom(label + ("" if device is None else "; dashed: device"))
        self.profile.setData(across, values)
        self.device.setData(*(([], []) if device is None else (across, device)))
        self.setRange(
            xRange=(0, float(across[-1])), yRange=_range(values if device is None else np.append(values, device), 0)
        )

    def _name_bottom(self, label: str) -> None:
        self.setLabel("bottom", label)
        self.getAxis("bottom").resizeEvent()  # pyqtgraph centres a label only then

    def _arrange(self, *, is_map: bool) -> None:
        for item in (self.map, self._bar):
            item.setVisible(is_map)
        for item in (self.profile, self.device):
            item.setVisible(not is_map)
        for item in (self._grid, *self.figures, *self.sides):
            item.hide()
        self.getAxis("bottom").setTicks(None)
        self.invertY(is_map)
        self.setAspectLocked(False)
        self.setFixedHeight(_MAP_HEIGHT if is_map else _PROFILE_HEIGHT)

    def _clicked(self, event: Any) -> None:
        box = self.getPlotItem().vb
        if self.map.isVisible() and box.sceneBoundingRect().contains(event.scenePos()):
            point = box.mapSceneToView(event.scenePos())
            self.picked.emit(point.x(), -point.y())


def _range(values: np.ndarray, percent: float) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, (percent, 100 - percent)) if known.size else (0, 1)
    return float(low), float(high if high > low else low + 1)
