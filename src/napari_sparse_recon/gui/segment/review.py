"""This module reopens a saved retina over its scan, saves its corrections, and goes on to the next file."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Labels
from qtpy.QtCore import QSignalBlocker, QTimer, Signal
from qtpy.QtWidgets import QWidget

from ...engine.batches.review import is_retina, next_retina, save_corrected, scan_of
from ...engine.recipes.recipe import parse_recipe
from ...engine.tables import NamedArray
from ...io.images import read_image
from ...io.listing import short_name
from ...io.parts import materialize
from ...io.stored import StoredImage
from ...methods.segment.frames import measuring_for, space_axes
from ...methods.segment.settings import SegmentSettings
from ..controls.inputs import button, row_of
from ..controls.status import StatusLabel
from ..forms.pickers import is_image
from ..layers.reader import add_layers, read_layers
from ..layers.record import ASIDE, SEPARATOR, layer_arguments, record_of
from ..layers.source import Source, full_data, source_of
from ..shell.docks import PLUGIN
from ..shell.next_steps import ExclusiveTask
from .labels import RETINA_STYLE, MeasuredLabels
from .lines import placement_of
from .scans import RetinaScans


@dataclass(eq=False)
class _OpenResult:
    """This is a saved retina that is under review."""

    path: Path
    image: StoredImage
    subject: MeasuredLabels
    layers: list[Any]
    """These are the layers that were opened for it, and go with it."""
    saved: tuple[dict, dict]
    """These are the boundaries and the chosen centres as the file holds them."""


def holds_saved_retina(layer: Any) -> bool:
    """Return whether a layer is the labels of a retina, as our reader opens them."""
    record = record_of(layer) if isinstance(layer, Labels) and layer.source.path else None
    return bool(record and is_retina(record.recipe) and not record.made_from)


class ReviewBar(QWidget):
    """These controls show while a saved retina is followed. It takes up each one that is opened in the viewer."""

    opened = Signal(MeasuredLabels)

    def __init__(self, viewer: Any, status: StatusLabel) -> None:
        super().__init__()
        self._viewer, self._status, self.name = viewer, status, StatusLabel()
        self.save = button("Save", "Write the corrections into this result, its table and the cohort's table.")
        self.next_file = button("Next file", "Save any corrections, and open the next retina in the same folder.")
        self.setLayout(row := row_of(self.name, self.save, self.next_file))
        row.setContentsMargins(0, 0, 0, 0)
        row.setStretch(0, 1)
        self.saving = ExclusiveTask(status)
        self._results: list[_OpenResult] = []
        self._shown: _OpenResult | None = None
        self._tried: set[Any] = set()
        # napari is still adding a file's layers when it tells of the first.
        self._soon = QTimer(self, singleShot=True, timeout=self._take_up_newest)
        viewer.layers.events.inserted.connect(self._layer_added)
        self.save.clicked.connect(lambda: self._save(lambda: None))
        self.next_file.clicked.connect(lambda: self._save(self._go_on))
        self._soon.start()
        self.hide()

    def shut(self) -> None:
        """Take up no more files."""
        self._soon.blockSignals(True)

    def follow(self, subject: MeasuredLabels | None) -> None:
        """Show the controls if this is a saved retina."""
        self._results = [each for each in self._results if each.subject.is_in(self._viewer)]
        self._shown = next((each for each in self._results if each.subject is subject), None)
        self.setVisible(bool(self._shown))
        self.name.tell(short_name(self._shown.path) if self._shown else "")

    def open_file(self, path: Path) -> None:
        """Open a saved retina over its scan, or come back to it if it is open."""
        for each in self._results:
            if each.path == path.absolute() and each.subject.is_in(self._viewer):
                self.opened.emit(each.subject)
                return
        with self._status.telling_errors():
            with QSignalBlocker(self._soon):  # napari handles events while it opens a file
                layers = self._viewer.open(path, plugin=PLUGIN)
            self.take_up(next(filter(holds_saved_retina, layers)))

    def take_up(self, layer: Any, chosen: Source | None = None) -> None:
        """Follow the labels of a saved retina: over the scan that its file names, or else over the `chosen` one."""
        self._tried.add(layer.unique_id)
        path = Path(layer.source.path).absolute()
        image = read_image(path)
        if not {"ilm", "rpe", "confidence"} <= set(image.extras):
            raise ValueError(f"{path.name} holds a retina's labels without its lines: trace its scan again.")
        recipe = parse_recipe(image.recipe or {})
        settings = SegmentSettings.parse({**recipe.fallbacks, **recipe.options})
        source, added = self._scan_under(path, image, recipe.axes or image.axes, chosen)
        layer = self._editable(layer, image, source)
        labels, extras = NamedArray(layer.data, image.axes), {name: each.data for name, each in image.extras.items()}
        scans = RetinaScans(settings, NamedArray(source.image.data, source.image.axes), labels, extras, image.warnings)
        measuring = measuring_for(space_axes(image.calibration.sizes, settings), settings)
        subject = MeasuredLabels(
            layer, source, labels, measuring, settings.channel if "S" in source.image.axes else None, scans
        )
        self._results.append(
            _OpenResult(path, image, subject, [*added, layer], (dict(scans.current), dict(scans.chosen)))
        )
        self.opened.emit(subject)

    def _layer_added(self, _event: Any) -> None:
        self._soon.start()

    def _take_up_newest(self) -> None:
        waiting = [
            each for each in self._viewer.layers if holds_saved_retina(each) and each.unique_id not in self._tried
        ]
        self._tried.update(each.unique_id for each in waiting)
        if waiting:
            with self._status.telling_errors():
                self.take_up(waiting[-1])

    def _scan_under(self, path: Path, image: StoredImage, axes: str, chosen: Source | None) -> tuple[Source, list[Any]]:
        """Return the scan of a result, and the layers that had to be opened for it."""
        layers = list(chosen.layers) if chosen else []
        added: list[Any] = []
        if link := scan_of(path, image):
            scan, series = link
            layers = [
                each for each in self._viewer.layers if not series and Path(each.source.path or "").resolve() == scan
            ]
            if not layers:
                layers = added = self._opened(scan, series)
        for layer in filter(is_image, layers):
            for own in (axes, image.axes):
                sizes = dict(zip(own, shape := full_data(layer).shape, strict=False))
                if (
                    len(own) == len(shape)
                    and image.calibration.sizes.items() <= sizes.items()
                    and ASIDE not in layer.metadata
                ):
                    return source_of([layer], own), added
        raise ValueError(f"The scan of {path.name} was not found: open it, choose it as the input, and press Measure.")

    def _opened(self, scan: Path, series: int | None) -> list[Any]:
        """Open a scan. Layers know their file only if napari opens it, which takes no series and gives us no PNG."""
        if not series:
            with suppress(ValueError):
                return list(self._viewer.open(scan, plugin=PLUGIN))
        return add_layers(self._viewer, read_layers(str(scan), series))

    def _editable(self, layer: Any, image: StoredImage, source: Source) -> Any:
        """Return the labels in memory, exactly over the scan. The file's other layers go, as saving replaces them."""
        layers, scan = self._viewer.layers, source.layer
        for other in [each for each in layers if each.source.path == layer.source.path and each is not layer]:
            if not holds_saved_retina(other) and SEPARATOR in other.name:
                layers.remove(other)
        if not (isinstance(layer.data, np.ndarray) and layer.data.flags.writeable):
            layers.remove(layer)
            arguments = {key: value for key, value in layer_arguments(image, layer.name).items() if key != "rgb"}
            layer = self._viewer.add_labels(np.array(materialize(image.data)), **arguments)
        for name, value in {**RETINA_STYLE, **(placement_of(scan) if scan.ndim == layer.ndim else {})}.items():
            setattr(layer, name, value)
        if record := record_of(layer):
            record.function, record.made_from = "segment", (scan.unique_id,)
        layers.move(layers.index(layer), len(layers))
        self._viewer.reset_view()
        return layer

    def _save(self, then: Callable[[], None]) -> None:
        assert self._shown
        assert self._shown.subject.scans
        result, scans = self._shown, self._shown.subject.scans.snapshot()

        def write() -> tuple[StoredImage, list[Path]]:
            image = scans.into(result.image)
            return image, save_corrected(result.path, image, scans.summary()["summary"])

        def written(outcome: tuple[StoredImage, list[Path]]) -> None:
            image, tables = outcome
            result.image, result.saved = replace(image, extras={}), (scans.current, scans.chosen)
            self._status.tell(f"Saved {' and '.join(path.name for path in (result.path, *tables))}.")
            if result is self._shown and not self._has_changed(result):
                then()

        with self._status.telling_errors():
            if self._has_changed(result):
                self.saving.start(write, written)
                self._status.tell("Saving…")
            else:
                self._status.tell("There are no corrections to save.")
                then()

    @staticmethod
    def _has_changed(result: _OpenResult) -> bool:
        scans = result.subject.scans
        assert scans
        return (scans.current, scans.chosen) != result.saved

    def _go_on(self) -> None:
        assert self._shown
        if (path := next_retina(self._shown.path)) is None:
            self._status.tell(f"{self._status.text()} This is the last retina in its folder.")
            return
        for layer in self._shown.layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
        self.open_file(path)
