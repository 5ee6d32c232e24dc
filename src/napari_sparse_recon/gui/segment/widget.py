"""This module provides the Segment widget."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from napari.layers import Labels, Points
from qtpy.QtCore import QTimer

from ...api.segment import seed_image
from ...core.result import Result
from ...engine.batches.review import linked_to_scan
from ...engine.execution.run import Run
from ...engine.planning.job import Job
from ...engine.tables import NamedArray, labels_over
from ...io.parts import middle_index, read_part
from ...io.stored import StoredImage
from ...methods.segment.frames import measuring_for, measuring_of_cells, space_axes
from ...methods.segment.lineage import follows_cells
from ...methods.segment.method import Segmentation
from ...methods.segment.settings import SegmentSettings
from ...samples.cells import nuclei, phase_cells
from ...samples.time_lapse import growing_cells
from ..controls.status import COLOURS
from ..forms.plan import FormPlan
from ..layers.raster import indices_in
from ..layers.reader import sample_command
from ..layers.record import ASIDE, is_rgb
from ..layers.source import Source, full_data, recorded_axes, source_of
from ..shell.widget import MethodWidget
from .labels import MeasuredLabels, MeasuringChoice, SegmentLayers
from .lines import LINE_NAMES
from .results import MeasurementPanel, describe_cells
from .retina import describe_thickness
from .review import holds_saved_retina
from .scans import RetinaScans

open_cells_sample, open_nuclei_sample = sample_command(phase_cells), sample_command(nuclei)
open_time_lapse_sample = sample_command(growing_cells)

_PRIMARIES, _GREEN = COLOURS[:3], 1
_GLANCE_SIDE = 1024


class SegmentWidget(MethodWidget):
    """This widget segments images and measures their labels."""

    method = Segmentation()
    samples: ClassVar = {"cells (phase)": phase_cells, "nuclei (3-D fluorescence)": nuclei, "time-lapse": growing_cells}
    display = SegmentLayers
    segmenter = None
    joins_channels = False
    several = ""
    page = "segment.md"
    plan = FormPlan(
        facts=("spacing", "eye"),
        groups={
            "Cells": ("background", "edge", "dim_cells"),
            "Through time": ("track", "max_step", "frame_interval"),
            "In a batch": ("share_size", "label_files"),
            "Filters": ("min_size", "max_size", "exclude_border"),
            "Dry mass": ("wavelength", "is_index", "refractive_increment"),
            "On the fundus": ("scan_pattern", "scan_angles", "first_scan"),
            "Further thickness": ("from_line", "to_line"),
        },
        choices={
            "method": {
                "watershed": "Cells",
                "labels": "Given labels",
                "kmeans": "Grey levels",
                "chan-vese": "Smooth regions",
                "retina": "Retinal layers",
            },
            "from_line": dict(LINE_NAMES.items()),
            "to_line": dict(LINE_NAMES.items()),
        },
        labels={"spacing": "Voxel size"},
        needing_axes={"T": ("track", "max_step", "frame_interval")},
    )

    def extend(self) -> None:
        self.form.pickers["seeds"].set_accepts(_can_hold_seeds)
        self.form.pickers["labels"].set_accepts(lambda layer: isinstance(layer, Labels))
        self.choice = MeasuringChoice(self.viewer, self.input)
        self.body.addWidget(self.choice)
        self.results = results = MeasurementPanel(self.viewer, self.panel)
        self.review = results.review
        self.table, self.plot = results.table, results.retina.plot
        self.export_table, self.export_thickness = results.export_table, results.export_thickness
        self.body.addWidget(results, 1)
        self._show_results()
        self._in_view = QTimer(self, singleShot=True, interval=200, timeout=lambda: self.scroll_to(self.results))
        self._retinas: list[MeasuredLabels] = []
        self.input.changed.connect(self._show_results)
        self.form.editors["method"].widget.changed.connect(self._guess_again)
        self.viewer.layers.events.removed.connect(self._layer_removed)
        self.choice.measure.clicked.connect(self._measure_chosen)
        self.review.opened.connect(self._follow_saved)
        self.choice.others_changed.connect(self._others_ticked)

    def options(self) -> dict[str, Any]:
        options, points = super().options(), self.form.pickers["seeds"].layer
        if "seeds" in options and isinstance(points, Points):
            options["seeds"] = _seeds_over(self.viewer, self.source(), points)
        # One Labels layer lies over a picture. An exported scan is grey, and its markings are seldom green.
        if options["channel"] is None and any(map(is_rgb, self.input.layers)):
            options["channel"] = _GREEN if options["method"] == "retina" else _liveliest_colour(self.source())
        return options

    def guess_axes(self) -> str:
        if not self._has_open_axes():
            return super().guess_axes()
        options = {"method": self.form.editors["method"].get()}
        return self.method.find_axes(full_data(self.input.layers[0]), options).axes

    def job(self) -> tuple[Source, Job]:
        source, job = super().job()
        if self._has_open_axes() and job.axes == self.axes.placeholderText() and not self.axes.isModified():
            job = replace(job, warnings=self.method.find_axes(job.data, dict(job.settings)).warnings)
        return source, job

    def completed(self, image: StoredImage, layer: Any, folder: Path) -> StoredImage:
        subject = next((subject for subject in self._retinas if subject.layer is layer), None)
        if not (subject and subject.scans):
            return image
        return linked_to_scan(subject.scans.snapshot().into(image), subject.source.paths[:1], None, folder)

    @staticmethod
    def report(run: Run, result: Result) -> str:
        settings: Any = run.job.settings
        if "thickness" in result.extras:
            return describe_thickness(result.extras["thickness"], settings.unit)
        is_of_a_colour = settings.channel in range(len(_PRIMARIES)) and run.job.layout.frame.startswith("S")
        colour = f" Found in the {_PRIMARIES[settings.channel]}; Segmented channel chooses." if is_of_a_colour else ""
        rows, measuring = result.extras["table"], measuring_for(space_axes(run.job.sizes, settings), settings)
        return describe_cells(rows, follows_cells(rows, measuring)) + colour

    def started(self) -> None:
        self.results.shut()
        self._show_results()

    def ended(self) -> None:
        assert self.live
        layer, run, source = self.live.display.shown, self.live.run, self.live.display.source
        if not (result := self.live.result) or layer not in self.viewer.layers or self.live.display.output:
            return
        settings: Any = run.job.settings
        labels = NamedArray(result.data, result.axes, {axis: span.start for axis, span in run.region.items()})
        scans = None
        if settings.method == "retina":
            image, level = (
                NamedArray(run.job.data, run.job.axes),
                next(iter(run.plans.values())).state.acquisition.level,
            )
            scans = RetinaScans(settings, image, labels, result.extras, result.warnings, level)
        measuring = measuring_for(space_axes(run.job.sizes, settings), settings)
        subject = MeasuredLabels(layer, source, labels, measuring, settings.channel, scans)
        self._retinas += [subject] if scans else []
        self.choice.labels.select(layer)
        self._follow(subject, result.extras["table"])

    def shut_down(self) -> None:
        super().shut_down()
        self.review.shut()
        self.results.shut()

    def _has_open_axes(self) -> bool:
        """Return whether the input is a stack that could be a volume or a series."""
        layers = self.input.layers
        if len(layers) != 1 or recorded_axes(layers[0]) or super().guess_axes() != "ZYX":
            return False
        return "Z" not in source_of(layers, "ZYX").image.calibration.spacing

    def _guess_again(self, _method: Any = None) -> None:
        """Guess the axes again for another method.

        B-scans that are alike are a volume all the same. Axes that the user has corrected stay.
        """
        if self.input.layers and self.axes.text() == self.axes.placeholderText():
            self.axes.setPlaceholderText(axes := self.guess_axes())
            self.set_axes(axes)

    def _measure_chosen(self) -> None:
        with self.telling_errors():
            layer = self.choice.labels.layer
            if layer is None:
                raise ValueError("There is no Labels layer to measure: open one, or press Run.")
            self.panel.clear()
            # A traced retina has lines, and perhaps corrections, that its labels do not hold.
            if traced := next((each for each in self._retinas if each.layer is layer), None):
                self.input.select(traced.source.layers)
                self._follow(traced)
                return
            if holds_saved_retina(layer):
                self.review.take_up(layer, self.source() if self.input.layers else None)
                return
            source = self.source()
            axes, data = source.image.axes, full_data(layer)
            labels = labels_over(data, axes, tuple(source.image.data.shape))
            names = ("spacing", "wavelength", "is_index", "refractive_increment", "frame_interval", "max_step")
            settings = SegmentSettings.parse({name: self.form.editors[name].get() for name in names})
            measuring = measuring_of_cells(labels.axes, tuple(data.shape), "Z" in axes, settings)
            self._follow(MeasuredLabels(layer, source, labels, measuring))

    def _follow_saved(self, subject: MeasuredLabels) -> None:
        assert subject.scans
        self._retinas += [subject] * (subject not in self._retinas)
        self.input.select(subject.source.layers)
        self.form.set_options({"method": "retina"})
        self.choice.labels.select(subject.layer)
        self.panel.clear()
        self._follow(subject)

    def _follow(self, subject: MeasuredLabels, rows: np.ndarray | None = None) -> None:
        self.results.open(subject, subject.measurement(self.choice.others.layers), rows)
        self._show_results()
        self._in_view.start()

    def _others_ticked(self) -> None:
        if self.results.subject and not self.results.isHidden():
            with self.telling_errors():
                self._follow(self.results.subject)

    def _show_results(self) -> None:
        subject = self.results.subject
        is_shown = subject is not None and self.input.layers == list(subject.source.layers)
        self.results.setVisible(is_shown)
        self.fill_height(is_shown and not self.results.retina.scans)

    def _layer_removed(self, _event: Any) -> None:
        self._retinas = [subject for subject in self._retinas if subject.is_in(self.viewer)]
        if self.results.subject and not self.results.subject.is_in(self.viewer):
            self.results.shut()
            self._show_results()


def _can_hold_seeds(layer: Any) -> bool:
    return isinstance(layer, Points | Labels) and ASIDE not in layer.metadata


def _liveliest_colour(source: Source) -> int:
    """Return the colour that varies most; of a grey picture, the green."""
    image = source.image
    pixels = read_part(image.data, middle_index(image.axes, image.data.shape, _GLANCE_SIDE))
    spreads = np.nanstd(pixels[..., : len(_PRIMARIES)].reshape(-1, len(_PRIMARIES)), 0, dtype=float)
    return int(np.argmax(spreads)) if spreads.max() > spreads[_GREEN] else _GREEN


def _seeds_over(viewer: Any, source: Source, points: Points) -> np.ndarray | None:
    """Return the points as an image over the input."""
    indices = indices_in(viewer, source.layer, points)
    kept = [dimension for dimension, axis in enumerate(source.layer_axes) if axis in source.image.axes]
    sizes = source.image.calibration.sizes
    return seed_image(indices[:, kept], tuple(sizes[source.layer_axes[dimension]] for dimension in kept))
