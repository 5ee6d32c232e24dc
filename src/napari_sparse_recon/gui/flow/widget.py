"""This module provides the Flow widget."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from napari.layers import Points, Vectors
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog, QVBoxLayout, QWidget

from ...core.result import Result
from ...engine.execution.run import Run
from ...engine.planning.job import Job
from ...io.flow.export import write_flow_text, write_vti
from ...methods.flow.method import FlowDenoising
from ...methods.flow.settings import DERIVED
from ...samples.flow import mri_arch, piv_vortices
from ..controls.inputs import button, row_of
from ..controls.paths import ask_to_save
from ..forms.pickers import LayerPicker
from ..forms.plan import EXTRA_LAYERS, SMOOTHING, FormPlan
from ..layers.reader import LayerData, add_layers
from ..layers.record import ASIDE, SEPARATOR, record_of
from ..layers.source import Source
from ..shell.widget import MethodWidget
from .input import component_layer, holds_components, is_cine, needs_component_layer, read_layers, sample_flow_layers
from .layers import IS_SCAN, MAGNITUDE, VIEW, FlowLayers, views_of
from .measuring import MeasuringPanel
from .result import FlowResult, divergence_report

_PLAN = FormPlan(
    facts=("spacing", "venc", "velocity_unit", "frame_interval"),
    groups={
        "Phase-contrast MRI": ("venc", "phase_range", "remove_background", "frame_interval", "magnitude"),
        SMOOTHING: ("divergence_weight", "follow_noise", "keep_jumps", "along_time", "time_weight"),
        "Measurements": ("planes", "statistics", "profile"),
        EXTRA_LAYERS: (*DERIVED, "density"),
    },
    choices={
        "method": {
            "auto": "Best for the data",
            "incompressible": "Smooth flow",
            "tvn": "Shear layers",
            "vtv": "Jumps",
            "spectral-tv": "Strongest jump",
            "separable-tv": "Per component",
            "curl-div": "Curl and divergence",
            "divfree-wavelet": "Wavelets",
            "leray": "Remove divergence",
        }
    },
    labels={"spacing": "Grid step"},
)
_LAYOUT_MS = 100
"""Qt has laid out the notes and a new plot after so long."""
_EXPORTS = {"Text": (".txt", ".dat", ".vec", ".tsv"), "VTK image data": (".vti",)}
_FILES = (
    "Flow fields (*.txt *.vec *.dat *.csv *.tsv *.raw *.h5 *.hdf5 *.nc *.mat *.npz *.nii *.nii.gz *.dcm);;All files (*)"
)


def open_piv_sample() -> list[LayerData]:
    return _as_tuples(sample_flow_layers(piv_vortices()))


def open_mri_sample() -> list[LayerData]:
    return _as_tuples(sample_flow_layers(mri_arch()))


def _as_tuples(layers: list[Any]) -> list[LayerData]:
    """Return the layers as tuples. napari takes a ready-made layer from a reader, but not from a sample."""
    return [layer if isinstance(layer, tuple) else layer.as_layer_data_tuple() for layer in layers]


def _is_through_plane(layers: list[Any]) -> bool:
    return len(layers) == 1 and (is_cine(layers[0]) or (holds_components(layers[0]) and layers[0].data.shape[0] == 1))


class FlowWidget(MethodWidget):
    """This widget denoises flow fields."""

    method = FlowDenoising()
    plan = _PLAN
    page = "flow.md"
    unsuitable: ClassVar = {"denoise_flow": "A denoised field has no noise left to measure."}
    samples: ClassVar = {"vortex street (PIV)": piv_vortices, "aortic arch (MRI)": mri_arch}
    display = FlowLayers
    least_ndim = 3
    stack_axis = "C"
    several = "One layer per component…"

    def extend(self) -> None:
        self.result: FlowResult | None = None
        self.file_button = button(
            "Open flow file…",
            "A table of vectors, or a file of arrays. Several are a time series, or a scan's components.",
        )
        self.file_button.clicked.connect(self._choose_file)
        self.body.insertWidget(0, self.file_button)
        self.mask_button = button(
            "Show the file's mask", "Add it as a layer to paint in, over the magnitude if there is one."
        )
        self.mask_button.clicked.connect(self._show_mask)
        self.body.addWidget(self.mask_button)
        self.mask_button.hide()
        self.input.changed.connect(self._follow_input)
        self.form.changed.connect(self._show_step_unit)
        self._add_tools()

    def _add_tools(self) -> None:
        """Add the controls for what can be done with a result."""
        self.measuring = MeasuringPanel(self.viewer, self.form, self.panel.status)
        self._scrolling = QTimer(self, singleShot=True, interval=_LAYOUT_MS, timeout=self._scroll_to_measuring)
        self.measuring.shown.connect(self._make_room)
        self.seeds = LayerPicker(self.viewer, lambda layer: isinstance(layer, Points), ["scattered seeds"])
        self.seeds.setToolTip("<p>A Points layer with a point on each streamline.</p>")
        self.trace = button("Streamlines", "Trace the result through the seed points.")
        self.split = button("Split components", "Add each component of the result as a layer of its own.")
        self.export = button("Export…", "Save the result as text, or as VTK image data for ParaView.")
        self.tools = QWidget()
        layout = QVBoxLayout(self.tools)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.measuring)
        layout.addLayout(row_of(self.seeds, self.trace))
        layout.addLayout(row_of(self.split, self.export))
        self.body.addWidget(self.tools)
        self.tools.hide()
        self.viewer.dims.events.point.connect(self._follow_viewer)
        self.viewer.layers.events.removed.connect(self._follow_viewer)
        self.trace.clicked.connect(self._trace)
        self.split.clicked.connect(self._split)
        self.export.clicked.connect(self._export)

    def follow_input(self) -> None:
        super().follow_input()
        self._follow_input()

    def accepts(self, layer: Any) -> bool:
        return VIEW not in layer.metadata and (isinstance(layer, Vectors) or holds_components(layer) or is_cine(layer))

    def meant_by(self, layer: Any) -> list[Any]:
        depicted = [field for field in self.viewer.layers if layer in views_of([layer], field)]
        return super().meant_by(depicted[0] if depicted else layer)

    def open_file(self, *paths: str | Path) -> None:
        """Open flow files. Several files, or a folder, are a time series."""
        with self.telling_errors():
            add_layers(self.viewer, read_layers(str(paths[0]) if len(paths) == 1 else list(map(str, paths))))

    def sample_layers(self, title: str) -> list[LayerData]:
        return sample_flow_layers(self.samples[title]())

    def job(self) -> tuple[Source, Job]:
        if len(layers := self.input.layers) == 1 and needs_component_layer(layers[0], self.axes.text()):
            self.input.select([self.viewer.add_layer(component_layer(layers[0]))])
        return super().job()

    @staticmethod
    def report(run: Run, result: Result) -> str:
        return divergence_report(run, result)

    def started(self) -> None:
        self.result = None
        self.tools.hide()
        self.measuring.follow(None)

    def ended(self) -> None:
        assert self.live
        display = self.live.display
        if not (self.live.result and isinstance(display, FlowLayers)):
            return
        self.result = result = FlowResult(display, self.live.result)
        self.tools.show()
        for part in (self.seeds, self.trace, self.split):
            part.setVisible(not display.is_through_plane)
        self.measuring.follow(result)
        self._make_room()
        self._follow_viewer(None)

    def shut_down(self) -> None:
        self.measuring.follow(None)
        super().shut_down()

    def _choose_file(self) -> None:
        if paths := QFileDialog.getOpenFileNames(self, "Open flow field", "", _FILES)[0]:
            self.open_file(*paths)

    def _make_room(self) -> None:
        self.tools.setMinimumHeight(self.tools.sizeHint().height())  # the scroll area would squeeze the plot
        self._scrolling.start()

    def _scroll_to_measuring(self) -> None:
        self._scroll.ensureWidgetVisible(self.measuring, 0, 0)

    def _show_rows_for(self, layers: list[Any]) -> None:
        """Show the rows that suit the input. An MRI scan has its own facts to check before Run."""
        options = record.options if layers and (record := record_of(layers[0])) else {}
        is_single = _is_through_plane(layers)
        is_mri = is_single or bool({"venc", "magnitude"} & set(options)) or any(x.metadata.get(IS_SCAN) for x in layers)
        facts = _PLAN.facts if is_mri else ("spacing",)
        is_series = is_single or "T" in self.axes.text()
        self.form.plan = replace(_PLAN, facts=tuple(name for name in facts if is_series or name != "frame_interval"))
        for name, is_basic in (("remove_background", is_mri), ("magnitude", is_mri), ("components", not is_single)):
            self.form.rows[name].shown = replace(self.form.rows[name].shown, basic=is_basic)
        self.form.arrange()

    def _show_step_unit(self) -> None:
        """Show the unit of the grid's step.

        A file may give its grid without a unit, as in pixels. That counts as µm only beside a velocity unit.
        """
        record = record_of(layers[0]) if (layers := self.input.layers) else None
        is_bare = record and "spacing" in record.options and self.form.editors["velocity_unit"].shows(None)
        self.form.show_unit("spacing", "" if is_bare else "µm")

    def _follow_input(self) -> None:
        self._show_step_unit()
        self._show_rows_for(self.input.layers)
        mask, magnitude = self._mask_and_magnitude()
        # The magnitude of a through-plane scan is a layer already.
        self.mask_button.setVisible(
            mask is not None or (magnitude is not None and not _is_through_plane(self.input.layers))
        )
        if self.result:
            self.tools.setVisible(self.input.layers == list(self.result.display.source.layers))

    def _mask_and_magnitude(self) -> tuple[Any, Any]:
        record = record_of(layers[0]) if (layers := self.input.layers) else None
        return (record.options.get("mask"), layers[0].metadata.get(MAGNITUDE)) if record else (None, None)

    def _show_mask(self) -> None:
        field, (mask, magnitude) = self.input.layers[0], self._mask_and_magnitude()

        def over_field(data: Any, noun: str) -> dict[str, Any]:
            placed = {
                name: getattr(field, name)[-data.ndim :] for name in ("scale", "translate", "units", "axis_labels")
            }
            return placed | {"name": noun + SEPARATOR + field.name, "metadata": {ASIDE: True}}

        if magnitude is not None:
            self.viewer.add_image(magnitude, rgb=False, **over_field(magnitude, "magnitude"))
        if mask is not None:
            self.form.pickers["mask"].select(self.viewer.add_labels(mask.copy(), **over_field(mask, "mask")))

    def _show_only(self, vectors: Any) -> None:
        """Show only this layer of the arrows and streamlines, since in 3-D view nothing covers the earlier ones."""
        for layer in self.viewer.layers:
            if isinstance(layer, Vectors) and VIEW in layer.metadata:
                layer.visible = layer is vectors

    def _follow_viewer(self, _event: Any) -> None:
        if self.result and self.result.display.layers["data"] not in self.viewer.layers:
            self.started()
        elif self.result:
            self.measuring.curves.point_at(self.result.frame_on_screen)

    def _split(self) -> None:
        assert self.result
        self.result.add_components()

    def _trace(self) -> None:
        assert self.result
        with self.telling_errors():
            count = self.result.add_streamlines(self.seeds.layer)
            self._show_only(self.result.display.layers["streamlines"])
            hint = " See them whole in 3-D view." if len(self.result.space) > self.viewer.dims.ndisplay else ""
            self.panel.status.tell(f"{count} streamline{'s' if count > 1 else ''}.{hint}")

    def _export(self) -> None:
        assert self.result
        if chosen := ask_to_save(self, "Export flow", "flow", _EXPORTS):
            with self.telling_errors():
                flow = self.result.as_field()
                if chosen.path.suffix.lower() == ".vti":
                    # The files of a series are numbered, and the dialog has not asked about those names.
                    write_vti(chosen.path, flow, overwrite=chosen.may_replace and "T" not in flow.axes)
                else:
                    write_flow_text(chosen.path, flow, overwrite=chosen.may_replace)
                self.panel.status.tell(f"Saved {chosen.path}.")
