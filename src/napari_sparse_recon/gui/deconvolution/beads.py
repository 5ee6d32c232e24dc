"""This module provides the Beads widget, which measures a microscope and saves it under a name."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QGridLayout, QLabel, QLineEdit, QMessageBox, QVBoxLayout, QWidget

from ...engine.beads import (
    OPTICS,
    describe_counts,
    length_unit,
    measure_image,
    save_measurement,
    summary_tables,
    write_beads,
)
from ...methods.deconvolution.bead_measurement import BeadMeasurement
from ...methods.deconvolution.method import Deconvolution
from ...methods.deconvolution.saved_microscope import microscope_path
from ...samples.deconvolution import two_colour_beads
from ..controls.inputs import button, row_of
from ..controls.paths import CSV, ask_to_save, folder_of
from ..controls.status import WARNING_COLOUR, StatusLabel, WarningLabel
from ..layers.reader import sample_command
from ..layers.record import ASIDE, SEPARATOR
from ..layers.source import Source
from ..pending import BackgroundTask
from ..shell.form_widget import FormWidget
from ..shell.help import help_button
from .widget import PLAN, add_psf

open_sample = sample_command(two_colour_beads)

_RING_OVER_FWHM = 5


@dataclass(frozen=True)
class MeasuredField:
    """It holds a measurement, and the layers that it was made on."""

    measurement: BeadMeasurement
    source: Source

    @property
    def channels(self) -> list[str]:
        count = len(self.measurement.psfs)
        return self.source.channel_names or ([f"channel {n}" for n in range(count)] if count > 1 else ["PSF"])


class TextTables(QWidget):
    """This widget shows small tables of text, each under its title."""

    def __init__(self) -> None:
        super().__init__()
        self._tables = QVBoxLayout(self)
        self._tables.setContentsMargins(0, 0, 0, 0)

    def fill(self, tables: dict[str, list[list[str]]]) -> None:
        while item := self._tables.takeAt(0):
            item.widget().setParent(None)
        for title, rows in tables.items():
            grid = QGridLayout(table := QWidget())
            grid.setContentsMargins(0, 4, 0, 0)
            grid.setVerticalSpacing(1)
            grid.addWidget(_cell(title, "font-weight: bold;"), 0, 0, 1, -1)
            for row, cells in enumerate(rows, 1):
                for column, text in enumerate(cells):
                    side = Qt.AlignmentFlag.AlignRight if column else Qt.AlignmentFlag.AlignLeft
                    grid.addWidget(_cell(text, "font-style: italic;" * (row == 1)), row, column, side)
            self._tables.addWidget(table)


def _cell(text: str, style: str) -> QLabel:
    cell = QLabel(text, textFormat=Qt.TextFormat.PlainText, styleSheet=style)
    cell.setMinimumWidth(1)  # so that a long name gives way
    return cell


class BeadsWidget(FormWidget):
    """This widget measures the PSFs and the chromatic shift on a field of beads."""

    method = Deconvolution()
    plan = replace(
        PLAN,
        facts=("bead_diameter", *PLAN.facts),
        only=("input", "axes", *OPTICS),
        blanks=dict.fromkeys(("na", "wavelength"), "optional"),  # only the theory needs them
    )
    page = "microscope.md#beads"
    unsuitable: ClassVar = {"deconvolve": "Deconvolved beads no longer show the microscope's blur."}
    samples: ClassVar = {"beads (2 colours)": two_colour_beads}

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.field: MeasuredField | None = None
        self._marks: list[Any] = []
        self.tables, self.counts, self.warning, self.status = TextTables(), StatusLabel(), WarningLabel(), StatusLabel()
        self.status.labels = self.warning.labels = self.form.labels
        self.measuring = BackgroundTask(self, lambda reason: self.status.tell(reason, error=True))
        self.measure = button("Measure", "Find the beads, and measure their widths and the shift between channels.")
        self.show_psfs = button("Show PSF", "Add each channel's mean bead, without its own size, as a layer.")
        self.export = button("Table…", "Save each bead's place and widths as CSV.")
        self.save = button("Save microscope", "Keep the PSFs, the shifts and the optics for Deconvolution.")
        self.name = QLineEdit(placeholderText="a name, such as 63x oil")
        self.body.addWidget(self.tables)
        self.body.addWidget(self.counts)
        self.footer.addWidget(self.warning)
        self.footer.addWidget(self.status)
        self.footer.addLayout(row_of(self.measure, self.show_psfs, self.export, help_button(self, self.page)))
        self.footer.addLayout(row_of(self.name, self.save))
        self.measure.clicked.connect(self._measure)
        self.show_psfs.clicked.connect(self._show_psfs)
        self.export.clicked.connect(self._export)
        self.save.clicked.connect(self._save)
        self._show(None)
        self.follow_input()

    def shut_down(self) -> None:
        self.measuring.cancel()

    def _measure(self) -> None:
        with self.status.telling_errors():
            source, options = self.source(), self.form.options()
            self._show(None)
            self.status.tell("Measuring…")
            self.measuring.start(lambda: MeasuredField(measure_image(source.image, options), source), self._show)

    def _show(self, field: MeasuredField | None) -> None:
        self.field = field
        for control in (self.show_psfs, self.export, self.save):
            control.setEnabled(field is not None)
        for layer in self._marks:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        self.tables.fill(summary_tables(field.measurement, field.channels) if field else {})
        self.warning.warn(field.measurement.warnings if field else (), field.channels if field else ())
        self._marks = [self._mark(field, channel) for channel in range(len(field.channels))] if field else []
        self.counts.tell("\n".join(describe_counts(field.measurement, field.channels)) if field else "")
        if field:
            self.status.tell("")
            self.viewer.layers.selection.active = (
                field.source.layer if field.source.layer in self.viewer.layers else None
            )

    def _mark(self, field: MeasuredField, channel: int) -> Any:
        """Add a ring around each of a channel's beads, which shows in every plane with its width or its fault."""
        measurement, layer = field.measurement, field.source.layer
        beads, factor = measurement.beads[measurement.beads["channel"] == channel], length_unit(measurement)[1]
        is_used, widths = beads["rejected"] == "", factor * (beads["fwhm_x"] + beads["fwhm_y"]) / 2
        texts = np.where(is_used, [f"{width:.3g}" for width in widths], beads["rejected"])
        size = _RING_OVER_FWHM * np.median(widths[is_used]) / factor / measurement.settings.pixel_length
        colours = np.where(is_used, "white", WARNING_COLOUR).tolist()
        return self.viewer.add_points(
            np.stack([beads["y"], beads["x"]], axis=1),
            name=f"measured beads{SEPARATOR}{field.channels[channel]}",
            features={name: beads[name] for name in beads.dtype.names or () if name.startswith(("fwhm", "rejected"))},
            text={"string": texts.tolist(), "color": colours, "size": 9, "translation": (0.8 * size, 0)},
            size=size,
            face_color="transparent",
            border_color=colours,
            border_width=0.04,
            visible=not channel,
            metadata={ASIDE: True},
            **{name: getattr(layer, name)[-2:] for name in ("scale", "translate", "units")},
        )

    def _show_psfs(self) -> None:
        assert self.field
        for psf, name in zip(self.field.measurement.psfs, self.field.channels, strict=True):
            add_psf(self.viewer, psf, self.field.measurement.settings, name if name == "PSF" else f"{name} PSF")

    def _export(self) -> None:
        assert self.field
        suggestion = folder_of(self.field.source.layer) / "beads.csv"
        if chosen := ask_to_save(self, "Save the beads", suggestion, CSV):
            with self.status.telling_errors():
                write_beads(chosen.path, self.field.measurement, self.field.channels, overwrite=chosen.may_replace)
                self.status.tell(f"Saved {chosen.path}.")

    def _save(self) -> None:
        assert self.field
        with self.status.telling_errors():
            name = self.name.text().strip()
            is_taken = microscope_path(name).exists()
            question = "A microscope has this name already. Replace it?"
            if (
                not is_taken
                or QMessageBox.question(self, "Save microscope", question) == QMessageBox.StandardButton.Yes
            ):
                save_measurement(self.field.measurement, name, overwrite=is_taken)
                self.status.tell(f"Saved “{name}”. In Deconvolution, take the PSF from a saved microscope.")
