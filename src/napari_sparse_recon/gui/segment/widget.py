"""The Segment widget."""

from typing import Any, ClassVar

import numpy as np
from napari.layers import Labels, Points
from qtpy.QtWidgets import QFileDialog, QVBoxLayout, QWidget

from ...api.segment import seed_image
from ...core.result import Result
from ...engine.run import Run
from ...engine.table import as_records
from ...io.table import write_records
from ...methods.segment.method import PROFILES, Segmentation
from ...samples.cells import nuclei, phase_cells
from ..controls.buttons import button, row_of
from ..forms.plan import FormPlan
from ..layers.live import LiveLayers
from ..layers.record import record_of
from ..layers.samples import sample_command
from ..layers.source import Source
from ..layers.world import indices_in, to_world, world_matrix
from ..shell.widget import MethodWidget
from .views import LabelTable, ThicknessPlot

open_cells_sample, open_nuclei_sample = sample_command(phase_cells), sample_command(nuclei)


class SegmentLayers(LiveLayers):
    nouns: ClassVar = {"data": "labels"}

    def unit(self, output: str) -> str | None:
        return _spacing(self.run)[1] if output == "thickness" else None

    def style(self, name: str, source: Any) -> dict[str, Any]:
        if name == "thickness":
            return {"colormap": "viridis", "visible": False}
        if self.run.job.settings.method == "retina":
            return {"opacity": 0.3, "colormap": {None: "red", 0: "transparent", 1: "cyan", 2: "orange"}}
        return {"opacity": 1.0 if self._outlined else 0.5}

    def draw(self, arrays: dict[str, np.ndarray]) -> None:
        first = "data" not in self.layers
        super().draw({name: array for name, array in arrays.items() if name == "data" or _is_map(name, array)})
        if first and self._outlined:
            self.layers["data"].contour = 1 + max(arrays["data"].shape[-2:]) // 500

    @property
    def _outlined(self) -> bool:
        return self.run.job.settings.method == "watershed"


class SegmentWidget(MethodWidget):
    method = Segmentation()
    samples: ClassVar = {"cells (phase)": phase_cells, "nuclei (3-D fluorescence)": nuclei}
    display = SegmentLayers
    segmenter = None
    joins_channels = False
    several = ""
    page = "segment.md"
    plan = FormPlan(
        facts=("spacing",),
        groups={"Cells": ("edge",), "Dry mass": ("wavelength", "refractive_increment")},
        choices={
            "method": {
                "watershed": "Cells",
                "kmeans": "Grey levels",
                "chan-vese": "Smooth regions",
                "retina": "Retinal layers",
            }
        },
        labels={"spacing": "Voxel size"},
    )

    def extend(self) -> None:
        self.form.pickers["seeds"].set_accepts(lambda layer: isinstance(layer, Points | Labels))
        self.table, self.plot, self.results = LabelTable(), ThicknessPlot(), QWidget()
        self.export_table = button("Export table…", "Save the table as CSV.")
        self.export_thickness = button(
            "Export thickness…", "Save the boundaries and the thickness of each column as CSV."
        )
        layout = QVBoxLayout(self.results)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.plot)
        layout.addWidget(self.table)
        layout.addLayout(row_of(self.export_table, self.export_thickness))
        self.body.addWidget(self.results)
        self.results.hide()
        self.input.changed.connect(self._hide_results_of_another_input)
        self.table.clicked.connect(lambda index: self._go_to(self.table.rows[index.row()]))
        self.export_table.clicked.connect(lambda: self._export("labels.csv", self.table.rows))
        self.export_thickness.clicked.connect(lambda: self._export("thickness.csv", self._thickness_rows()))
        self.viewer.dims.events.point.connect(self._update_features)

    def supplied(self, source: Source) -> dict[str, Any]:
        supplied, recipe = super().supplied(source), source.image.recipe or {}
        if recipe.get("function") == "retrieve_phase" and "Z" not in source.image.axes:
            settings = recipe["settings"]
            supplied |= {"wavelength": settings["wavelength"], "spacing": settings["pixel_size"]}
        return supplied

    def options(self) -> dict[str, Any]:
        options, points = super().options(), self.form.pickers["seeds"].layer
        if "seeds" in options and isinstance(points, Points):
            options["seeds"] = _seeds_over(self.viewer, self.source(), points)
        return options

    @staticmethod
    def report(run: Run, result: Result) -> str:
        table = result.extras["table"]
        if "thickness" in result.extras:
            return f"Mean thickness {result.extras['thickness'].mean():.0f} {_spacing(run)[1]}."
        if run.job.settings.method != "watershed":
            return ""
        total = table["dry mass (pg)"].sum() if "dry mass (pg)" in (table.dtype.names or ()) else None
        mass = (
            "" if total is None else f", {np.format_float_positional(total, 4, fractional=False, trim='-')} pg in all"
        )
        return f"{len(table)} cell{'s' * (len(table) != 1)}{mass}."

    def started(self) -> None:
        self.results.hide()

    def ended(self) -> None:
        assert self.live
        if result := self.live.result:
            self.table.fill(result.extras["table"])
            self._update_features()
            for widget in (self.plot, self.export_thickness):
                widget.setVisible("thickness" in result.extras)
            if "thickness" in result.extras:
                thickness, (steps, unit) = self._profile("thickness"), _spacing(self.live.run)
                self.plot.draw(thickness.reshape(-1, thickness.shape[-1]), steps["X"], unit)
            self.results.show()

    def _hide_results_of_another_input(self) -> None:
        if self.live and self.live.result:
            self.results.setVisible(self.input.layers == list(self.live.display.source.layers))

    def _update_features(self, event: Any = None) -> None:
        """Labels repeat from frame to frame, so the features are those of the frame on screen."""
        if not (self.live and self.live.result and self.live.display.shown in self.viewer.layers):
            return
        if event and not self.live.run.job.outer_axes:
            return
        rows, point = self.live.result.extras["table"], self.live.display.source.point(self.viewer)
        for axis in self.live.run.job.outer_axes:
            rows = rows[rows[axis] == point.get(axis, self.live.run.region[axis].start)]
        self.live.display.shown.features = {"index": rows["label"]} | {name: rows[name] for name in rows.dtype.names}

    def _go_to(self, row: np.void) -> None:
        assert self.live
        layer, run = self.live.display.shown, self.live.run
        if layer not in self.viewer.layers or not (record := record_of(layer)):
            return
        steps, unit = _spacing(run)
        place = {axis: row[axis] for axis in run.job.outer_axes}
        place |= {axis: row[f"centre {axis.lower()} ({unit})"] / step for axis, step in steps.items()}
        index = [place[axis] - run.region[axis].start if axis in place else 0 for axis in record.axes]
        world = to_world(world_matrix(self.viewer, layer), index)
        dims = self.viewer.dims
        dims.point = (*dims.point[: dims.ndim - layer.ndim], *world)
        self.viewer.scene.camera.center = [dims.point[axis] for axis in dims.displayed]
        layer.selected_label = int(row["label"])

    def _profile(self, name: str) -> np.ndarray:
        """With X last."""
        assert self.live
        assert self.live.result
        return np.moveaxis(self.live.result.extras[name], self.live.run.outputs[name].axes.index("X"), -1)

    def _thickness_rows(self) -> np.ndarray:
        assert self.live
        run, (steps, unit) = self.live.run, _spacing(self.live.run)
        *frames, x = np.meshgrid(*(run.region[axis] for axis in run.job.outer_axes + "X"), indexing="ij")
        columns = dict(zip(run.job.outer_axes, frames, strict=True)) | {f"x ({unit})": x * steps["X"]}
        columns |= {f"{name} ({unit if name == 'thickness' else 'row'})": self._profile(name) for name in PROFILES}
        return as_records(columns)

    def _export(self, suggestion: str, rows: np.ndarray) -> None:
        if path := QFileDialog.getSaveFileName(self, "Export as CSV", suggestion, "CSV (*.csv)")[0]:
            with self.telling_errors():
                write_records(path, rows, overwrite=True)  # the dialog has asked
                self.panel.status.tell(f"Saved {path}.")


def _is_map(name: str, array: np.ndarray) -> bool:
    return name == "thickness" and np.squeeze(array).ndim > 1


def _spacing(run: Run) -> tuple[dict[str, float], str]:
    settings: Any = run.job.settings
    frame = run.job.layout.frame
    return dict(zip(frame, settings.steps(len(frame)), strict=True)), "µm" if settings.spacing else "px"


def _seeds_over(viewer: Any, source: Source, points: Points) -> np.ndarray | None:
    """The points as an image over the input."""
    indices = indices_in(viewer, source.layer, points)
    kept = [dimension for dimension, axis in enumerate(source.layer_axes) if axis in source.image.axes]
    sizes = source.image.calibration.sizes
    return seed_image(indices[:, kept], tuple(sizes[source.layer_axes[dimension]] for dimension in kept))
