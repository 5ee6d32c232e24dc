"""This module learns, shows, saves and loads the dictionary of the super-resolution widget."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from qtpy.QtCore import QObject
from qtpy.QtWidgets import QFileDialog, QLabel, QPushButton, QVBoxLayout
from skimage.util import montage

from ...engine.execution.control import Control
from ...io.atomic import atomic_path
from ...methods.oct.scan import sample_scans
from ...methods.superres.dictionary import (
    LEARNING,
    as_atoms,
    dictionary_bytes,
    learn_atoms,
    read_dictionary,
    shipped_atoms,
    stack_shape,
)
from ..controls.inputs import button, row_of
from ..controls.paths import ask_to_save
from ..controls.status import ProgressBar, StatusLabel
from ..forms.pickers import LayerChecklist, is_image
from ..layers.record import ASIDE
from ..layers.source import default_axes, source_of
from ..pending import BackgroundTask
from ..shell.live_run import stop_with
from ..shell.widget import MethodWidget


class DictionaryPanel(QObject):
    """This panel manages the dictionary.

    The controls are in `rows`. The dictionary itself lives in the widget's form, so recipes carry it.
    """

    def __init__(self, widget: MethodWidget) -> None:
        super().__init__(widget)
        self._widget = widget
        self._learning = BackgroundTask(self, self._failed)
        self._learning.waited.connect(self._show_progress)
        self._shares = [0.0]
        self.layers = LayerChecklist(widget.viewer, is_image)
        self.layers.setToolTip("<p>Averaged or despeckled scans, with the pixel size that results will have.</p>")
        self.bar, self.status = ProgressBar(visible=False), StatusLabel()
        self.learn = self._button("Learn", "Learn 600 atoms from the ticked layers, and use them.", self._learn)
        self.stop = self._button("Stop", "Stop learning, and keep the present dictionary.", self._stop)
        self.view = self._button("View", "Show the atoms as a layer, the strongest first.", self._view)
        self.save = self._button("Save…", "Save the present dictionary.", self._save)
        self.load = self._button("Load…", "Use a saved dictionary.", self._load)
        self.builtin = self._button("Built-in", "Go back to the built-in dictionary.", lambda: self._use(None))
        self.stop.setEnabled(False)
        self.rows = QVBoxLayout()
        self.rows.addLayout(row_of(self.view, self.save, self.load, self.builtin))
        self.rows.addWidget(QLabel("Learn from clean, finely sampled scans:"))
        self.rows.addWidget(self.layers)
        self.rows.addLayout(row_of(self.learn, self.stop))
        self.rows.addWidget(self.bar)
        self.rows.addWidget(self.status)

    def atoms(self) -> np.ndarray:
        """Return the dictionary that a run would use."""
        given = self._widget.form.options().get("dictionary")
        if given is None:
            return shipped_atoms()
        stack_shape(tuple(given.shape))  # before a large layer is read
        return as_atoms(np.asarray(given))

    def _button(self, text: str, tooltip: str, action: Callable[[], None]) -> QPushButton:
        def act() -> None:
            with self.status.telling_errors():
                action()

        made = button(text, tooltip)
        made.clicked.connect(act)
        return made

    def _use(self, atoms: np.ndarray | None, origin: str = "") -> None:
        self._widget.form.set_options({"dictionary": atoms})
        used = "the built-in dictionary" if atoms is None else f"{len(atoms)} atoms {origin}"
        self.status.tell(f"Using {used}.")

    def _learn(self) -> None:
        widget, shares = self._widget, self._shares
        if not self.layers.layers:
            raise ValueError("Tick the layers to learn from.")
        images = [source_of([layer], default_axes([layer], widget.method, None)).image for layer in self.layers.layers]
        depth_axis, most = widget.form.editors["depth_axis"].get(), math.ceil(LEARNING.max_scans / len(images))

        def work() -> np.ndarray:
            scans = [scan for image in images for scan in sample_scans(image.data, image.axes, depth_axis, most)]
            return learn_atoms(scans, progress=shares.append)

        shares[:] = [0.0]
        control = Control()
        stop_with(self, control)
        self._learning.start(work, self._learned, control)
        self.status.tell("Learning…")
        self._set_busy(True)

    def _stop(self) -> None:
        self._learning.cancel()
        self.status.tell("Stopped; the dictionary is unchanged.")
        self._set_busy(False)

    def _show_progress(self) -> None:
        self.bar.setValue(round(100 * self._shares[-1]))
        if not self._widget.window().isVisible():  # the dock or the viewer was closed
            self._stop()

    def _learned(self, atoms: np.ndarray) -> None:
        self._set_busy(False)
        self._use(atoms, "just learned; save them to keep them")

    def _failed(self, reason: str) -> None:
        self._set_busy(False)
        self.status.tell(reason, error=True)

    def _set_busy(self, busy: bool) -> None:
        self.learn.setEnabled(not busy)
        self.stop.setEnabled(busy)
        self.bar.setValue(0)
        self.bar.setVisible(busy)

    def _view(self) -> None:
        atoms, viewer = self.atoms(), self._widget.viewer
        peaks = np.abs(atoms).max((1, 2), keepdims=True)
        sheet = montage(atoms / np.where(peaks > 0, peaks, 1), fill=-1, padding_width=1)
        # It goes under the scan, as wide as that is: a layer without units would turn units off for the whole viewer.
        like = self._widget.input.layers[:1]
        placed = {}
        if like:
            (_, left), (bottom, right) = like[0].extent.world[:, -2:]
            step = float(right - left) / sheet.shape[1] or 1.0
            placed = {"scale": (step, step), "translate": (bottom + 16 * step, left), "units": like[0].units[-2:]}
        viewer.add_image(sheet, name="dictionary atoms", contrast_limits=(-1, 1), metadata={ASIDE: True}, **placed)
        viewer.reset_view()

    def _save(self) -> None:
        content = dictionary_bytes(self.atoms())
        if chosen := ask_to_save(self._widget, "Save dictionary", "dictionary.npz", {"Dictionaries": (".npz",)}):
            with atomic_path(chosen.path, overwrite=chosen.may_replace) as partial:
                partial.write_bytes(content)
            self.status.tell(f"Saved {chosen.path}.")

    def _load(self) -> None:
        if path := QFileDialog.getOpenFileName(self._widget, "Load dictionary", "", "Dictionaries (*.npz)")[0]:
            self._use(read_dictionary(path), f"from {Path(path).name}")
