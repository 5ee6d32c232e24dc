"""This module measures the figures of a comparison, and shows them in a sortable table.

What they are measured on is gathered on the GUI thread, and they are computed off it."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QTableWidget, QTableWidgetItem
from scipy import ndimage
from skimage.draw import polygon2mask

from ...methods.flow.components import parse_components
from ...methods.flow.settings import FlowSettings
from ...metrics import flow, reference
from ...metrics.regions import Regions, find_regions, grain, region_figures
from ...numerics.parallel import checkpoint
from ..controls.status import WARNING_COLOUR, WARNING_TEXT
from ..layers.lineage import function_of, sources_of
from ..layers.raster import Raster, RasterGrid, common_grid, displayed_axes, to_index, to_world, world_matrix
from ..layers.record import record_of
from .series import CompareEntry

LOWER, HIGHER = "↓", "↑"


class Column(NamedTuple):
    """This describes one column of the table."""

    heading: str
    better: str
    help: str


COLUMNS = {
    "Misfit": Column(
        "Misfit", LOWER, "1 if just the noise was removed, and more if structure was lost or speckle kept."
    ),
    "Sharpness": Column("Edges", HIGHER, "Sharpness: the mean slope across the edges."),
    "Grain": Column("Grain", LOWER, "The fine noise that is left in the background."),
    "CNR": Column("CNR", HIGHER, "Contrast to noise in even, bright tissue. Any smoothing raises it."),
    "SNR (dB)": Column("SNR", HIGHER, "The peak over the background's noise, in dB. Any smoothing raises it."),
    "Contrast": Column("Contrast", "", "Between the signal and the background. Removing noise should not change it."),
    "PSNR (dB)": Column("PSNR", HIGHER, "Closeness to the reference, in dB."),
    "SSIM": Column("SSIM", HIGHER, "Structural similarity to the reference: 1 if they are equal."),
    "Ref. SNR (dB)": Column("Ref. SNR", HIGHER, "The reference's energy over the error's, in dB."),
    "Regressed SNR (dB)": Column(
        "Fit SNR", HIGHER, "Closeness to the reference after the best gain and offset, in dB."
    ),
    "RMS divergence": Column("Diverg.", LOWER, "The RMS divergence, which an incompressible flow does not have."),
    "Vector error": Column("Error", LOWER, "The RMS length of the difference from the reference."),
    "Residual RMS": Column("Residual", "", "The RMS of the data minus what the result predicts."),
    "Residual whiteness": Column("Whiteness", HIGHER, "1 if neighbouring residuals are unrelated, as white noise is."),
    "Time (s)": Column("Time", "", "Seconds, with choosing the settings."),
    "Iterations": Column("Iterations", "", "On the frame that took the most."),
}
_FOR_OCT = ("CNR", "Sharpness")
_BY_FUNCTION = {"despeckle": _FOR_OCT, "super_resolve": _FOR_OCT, "denoise_flow": ("Vector error", "RMS divergence")}


def main_columns(function: str, known: Collection[str], *, has_regions: bool) -> list[str]:
    """Return the fit to the data, two figures that suit the method and what the user has given, and the time."""
    pair = _BY_FUNCTION.get(function, ("Sharpness", "Grain"))
    if "SSIM" in known:
        pair = ("Regressed SNR (dB)" if "Regressed SNR (dB)" in known else "PSNR (dB)", "SSIM")
    elif has_regions and "CNR" in known:
        pair = ("CNR", "Contrast")
    return [name for name in ("Misfit", *pair, "Time (s)") if name in known]


Figures = dict[str, float]


def measurement(viewer: Any, entries: Sequence[CompareEntry], truth: Any, shapes: Any) -> Callable[[], list[Figures]]:
    """Return a function that measures `entries`: against the layer `truth`, and in the regions of `shapes`, if
    given.
    """
    rasters = [Raster.of(viewer, entry.measured) for entry in entries]
    target = None if truth is None else Raster.of(viewer, truth)
    displayed, outlines = displayed_axes(viewer), _outlines(viewer, shapes)
    residuals = [entry.residuals[entry.channel] if entry.residuals else None for entry in entries]
    # A denoiser that ran earlier has left its input less its result.
    inputs = [_denoised_input(viewer, entry) for entry in entries]
    recipe = next((entry.recipe for entry in entries if entry.recipe), {})
    axes = next((record.axes for entry in entries if (record := record_of(entry.measured))), "")
    eight_bit = truth is not None and truth.dtype == np.uint8

    def measure() -> list[Figures]:
        grid = common_grid(rasters if target is None else [target, *rasters], displayed)
        expected = None if target is None else target.on(grid)
        if recipe.get("function") == "denoise_flow":
            settings = FlowSettings.parse(recipe["settings"])
            rows = [_flow_figures(raster.on(grid), expected, axes, settings) for raster in rasters]
        elif expected is not None:
            peak = 255.0 if eight_bit else float(np.nanmax(expected) - np.nanmin(expected))
            is_phase = recipe.get("function") == "retrieve_phase"
            rows = [_reference_figures(expected, raster.on(grid), peak, is_phase) for raster in rasters]
        else:
            rows = [{} for _ in rasters]
        if recipe.get("function") != "denoise_flow" and (target is None or outlines):
            plane = grid.slice_at(rasters[0].point, displayed)
            images = [raster.on(plane).squeeze() for raster in rasters]
            regions = _regions(images, outlines, plane, displayed)
            rows = [
                row | region_figures(image, regions) | {"Grain": grain(image, regions.background)}
                for row, image in zip(rows, images, strict=True)
            ]
        left = [
            residual if given is None else given.on(grid) - raster.on(grid)
            for residual, given, raster in zip(residuals, inputs, rasters, strict=True)
        ]
        fits = _fit_figures(left, is_speckle=recipe.get("function") in ("despeckle", "super_resolve"))
        return [fit | row for row, fit in zip(rows, fits, strict=True)]

    return measure


def _reference_figures(expected: np.ndarray, values: np.ndarray, peak: float, is_phase: bool) -> Figures:
    checkpoint()
    figures = {
        "PSNR (dB)": reference.psnr(expected, values, peak),
        "SSIM": reference.ssim(expected, values, peak),
        "Ref. SNR (dB)": reference.snr(expected, values),
    }
    return figures | ({"Regressed SNR (dB)": reference.regressed_snr(expected, values)} if is_phase else {})


def _denoised_input(viewer: Any, entry: CompareEntry) -> Raster | None:
    is_denoised = not entry.residuals and function_of(entry.measured) in ("despeckle", "denoise_flow")
    sources = sources_of(viewer.layers, entry.measured) if is_denoised else []
    return Raster.of(viewer, sources[0]) if len(sources) == 1 else None


def _fit_figures(residuals: Sequence[np.ndarray | None], *, is_speckle: bool) -> list[Figures]:
    known = {place: each for place, each in enumerate(residuals) if each is not None and not np.isnan(each).all()}
    misfits = reference.misfits(list(known.values()), is_speckle=is_speckle) if known else []
    return [
        {
            "Misfit": misfits[list(known).index(place)],
            "Residual RMS": float(np.sqrt(np.nanmean(np.square(known[place]), dtype=np.float64))),
            "Residual whiteness": reference.whiteness(known[place]),
        }
        if place in known
        else {}
        for place in range(len(residuals))
    ]


def _flow_figures(values: np.ndarray, expected: np.ndarray | None, axes: str, settings: FlowSettings) -> Figures:
    checkpoint()
    axes = axes[-values.ndim :]
    space = [axes.index(axis) for axis in "ZYX" if axis in axes]
    order = [axes.index("C"), *(d for d in range(values.ndim) if d not in space and axes[d] != "C"), *space]
    field = parse_components(settings.components, values.shape[order[0]]).to_array_order(values.transpose(order))
    # Outside a mask the result is exactly zero, and a wall is no divergence.
    moving = np.where((field != 0).any(0), field, np.nan)
    frames = np.moveaxis(moving.reshape(len(field), -1, *field.shape[-len(space) :]), 1, 0)
    divergences = [flow.rms_divergence(frame, settings.steps(len(space))) for frame in frames if len(frame) > 1]
    figures = {"RMS divergence": float(np.sqrt(np.mean(np.square(divergences))))} if divergences else {}
    if expected is not None:
        inside = np.where((expected != 0).any(order[0], keepdims=True), expected, np.nan)
        figures["Vector error"] = flow.vector_error(values.transpose(order), inside.transpose(order))
    return figures


def _outlines(viewer: Any, shapes: Any) -> list[np.ndarray]:
    """Return the vertices, in viewer coordinates, of each shape that encloses an area."""
    if shapes is None:
        return []
    matrix, outlines = world_matrix(viewer, shapes), []
    for vertices, kind in zip(shapes.data, shapes.shape_type, strict=True):
        if kind == "ellipse":
            angle = np.linspace(0, 2 * np.pi, 64)[:, None]
            sides = vertices[1] - vertices[0], vertices[3] - vertices[0]
            vertices = vertices.mean(0) + (np.cos(angle) * sides[0] + np.sin(angle) * sides[1]) / 2
        if kind not in ("line", "path"):
            points = np.tile(viewer.dims.point, (len(vertices), 1))
            points[:, -shapes.ndim :] = to_world(matrix, vertices)
            outlines.append(points)
    return outlines


def _regions(
    images: Sequence[np.ndarray], outlines: Sequence[np.ndarray], plane: RasterGrid, displayed: Sequence[int]
) -> Regions:
    """Return the regions to measure in.

    The darkest drawn shape is the background and the others are the signal. What is not drawn is found.
    """
    mean = np.mean(images, 0)
    found, axes = find_regions(mean), sorted(displayed)
    masks = [polygon2mask(mean.shape, to_index(plane.matrix, outline)[:, axes]) for outline in outlines]
    masks = sorted(filter(np.any, masks), key=lambda mask: ndimage.mean(np.nan_to_num(mean), mask))
    if len(masks) < 2:
        return Regions(masks[0], found.background, found.edges) if masks else found
    return Regions(np.logical_or.reduce(masks[1:]), masks[0], found.edges)


_KEY, _ENTRY = Qt.ItemDataRole.UserRole, Qt.ItemDataRole.UserRole + 1
"""A cell holds the value that it sorts by, and the number of its entry."""
_ROW_HEIGHT, _MOST_ROWS, _PADDING, _FRAME, _NARROWEST_NAME = 22, 8, 12, 6, 90


class _Cell(QTableWidgetItem):
    """This cell sorts by its value, not by its rounded text."""

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return bool(self.data(_KEY) < other.data(_KEY))


class FigureTable(QTableWidget):
    """This table shows a row of figures for each entry, and can be sorted."""

    def __init__(self) -> None:
        super().__init__()
        self._rows: list[dict[str, Any]] = []
        self._entries: list[CompareEntry] = []
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setTextElideMode(Qt.TextElideMode.ElideRight)
        self.setWordWrap(False)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.horizontalHeader().setMinimumSectionSize(20)
        self.horizontalHeader().setStyleSheet("QHeaderView::section { padding: 2px 0; }")
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)

    def fill(
        self,
        rows: Mapping[CompareEntry, Mapping[str, float]],
        columns: Sequence[str],
        colours: Mapping[CompareEntry, str],
    ) -> None:
        """Fill the table. Only these `columns` are shown, but `rows` gives every figure."""
        selected, self._entries = self.selected(), list(rows)
        self._rows = [
            {
                "Name": entry.name,
                **{name: row[name] for name in COLUMNS if name in row},
                "Warnings": " ".join(entry.warnings),
            }
            for entry, row in rows.items()
        ]
        self.setSortingEnabled(False)
        self.clearContents()
        self.setRowCount(len(self._rows))
        self.setColumnCount(1 + len(columns))
        self.setHorizontalHeaderLabels(["Name", *(COLUMNS[name].heading + COLUMNS[name].better for name in columns)])
        for column, name in enumerate(columns, 1):
            direction = {LOWER: " Lower is better.", HIGHER: " Higher is better."}.get(COLUMNS[name].better, "")
            self.horizontalHeaderItem(column).setToolTip(f"<p>{COLUMNS[name].help}{direction}</p>")
        for number, (entry, row) in enumerate(zip(self._entries, self._rows, strict=True)):
            for column, name in enumerate(("Name", *columns)):
                self.setItem(number, column, _cell(row.get(name, math.nan), number))
            _decorate(self.item(number, 0), entry, colours.get(entry))
            if entry is selected:
                self.selectRow(number)
        self.setSortingEnabled(True)
        self._fit()

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit()

    def _fit(self) -> None:
        """Fit the columns to the table. The names get what the figures leave of the width."""
        if not self.columnCount():
            return
        metrics, used = self.fontMetrics(), 0
        for column in range(1, self.columnCount()):
            cells = (self.horizontalHeaderItem(column), *(self.item(row, column) for row in range(self.rowCount())))
            self.setColumnWidth(
                column, max((metrics.horizontalAdvance(cell.text()) for cell in cells if cell), default=0) + _PADDING
            )
            used += self.columnWidth(column)
        self.setColumnWidth(0, max(self.viewport().width() - used, _NARROWEST_NAME))
        scrolls = used + _NARROWEST_NAME > self.viewport().width()
        bar = self.horizontalScrollBar().sizeHint().height() if scrolls else 0
        self.setFixedHeight(
            self.horizontalHeader().sizeHint().height() + bar + _FRAME + _ROW_HEIGHT * min(len(self._rows), _MOST_ROWS)
        )

    def selected(self) -> CompareEntry | None:
        items: Sequence[QTableWidgetItem] = self.selectedItems()
        return self._entries[items[0].data(_ENTRY)] if items else None

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows, unrounded, in the order shown."""
        return [self._rows[self.item(row, 0).data(_ENTRY)] for row in range(self.rowCount())]


def _cell(value: str | float, row: int) -> _Cell:
    blank = not isinstance(value, str) and math.isnan(value)
    cell = _Cell("" if blank else _as_text(value))
    cell.setData(_KEY, -math.inf if blank else value)
    cell.setData(_ENTRY, row)
    if not isinstance(value, str):
        cell.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
    return cell


def _as_text(value: str | float) -> str:
    """Return a value in three digits, or as many as it takes to avoid an exponent."""
    if isinstance(value, str):
        return value
    return f"{value:.3g}" if abs(value) < 999 else f"{value:.0f}"


def _decorate(cell: QTableWidgetItem, entry: CompareEntry, colour: str | None) -> None:
    cell.setToolTip("".join(f"<p>{escape(text)}</p>" for text in (entry.name, *entry.warnings)))
    if colour:
        cell.setData(Qt.ItemDataRole.DecorationRole, QColor(colour))
    if entry.warnings:
        cell.setText(f"⚠ {entry.name}")
        cell.setForeground(QColor(WARNING_TEXT))
        cell.setBackground(QColor(WARNING_COLOUR))
