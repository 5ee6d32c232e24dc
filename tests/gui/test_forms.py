"""What the forms ask of a first run, and how they fit a small screen."""

import numpy as np
import pytest
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication, QComboBox, QFileDialog, QLineEdit, QPushButton

from napari_sparse_recon.core.calibration import CalibratedImage, Optics
from napari_sparse_recon.gui.catalogue import METHOD_WIDGETS
from napari_sparse_recon.gui.controls.paths import CSV, ask_to_save
from napari_sparse_recon.gui.deconvolution.beads import BeadsWidget
from napari_sparse_recon.gui.deconvolution.widget import DeconvolutionWidget
from napari_sparse_recon.gui.despeckle.widget import DespeckleWidget
from napari_sparse_recon.gui.layers.record import layer_arguments
from napari_sparse_recon.gui.phase.index_widget import IndexWidget
from napari_sparse_recon.gui.segment.widget import SegmentWidget
from napari_sparse_recon.gui.superres.widget import SuperresWidget
from tests.gui.driving import lay_out

STACK = np.random.default_rng(0).random((3, 20, 24), np.float32) + 1
NEEDED = {
    "PhaseWidget": ["wavelength", "pixel_size", "z_step"],
    "IndexWidget": ["wavelength", "pixel_size", "z_step", "na"],
    "DeconvolutionWidget": ["na", "wavelength"],
}


def needed_in(form):
    lines = {name: row.field for name, row in form.rows.items() if isinstance(row.field, QLineEdit)}
    return [name for name, line in lines.items() if line.isVisible() and line.placeholderText() == "needed"]


def test_each_form_opens_350_pixels_wide_asks_for_little_and_clips_nothing_whatever_is_chosen(viewer):
    viewer.add_image(STACK, rgb=False)
    for kind in (*METHOD_WIDGETS, SegmentWidget, BeadsWidget):
        viewer.window.add_dock_widget(widget := kind(viewer), name=kind.__name__)
        lay_out()
        assert (widget.width(), widget._scroll.verticalScrollBar().maximum()) == (350, 0), kind
        assert needed_in(widget.form) == NEEDED.get(kind.__name__, [])
        buttons = (each for each in widget.findChildren(QPushButton) if each.isVisible() and len(each.text()) > 1)
        assert all(each.width() >= each.minimumSizeHint().width() for each in buttons), kind

        widget.form.advanced.expand()
        lay_out()
        content, room = widget._scroll.widget(), widget._scroll.viewport().width()
        for name in widget.form.rows.keys() & {"method", "psf_from", "microscope"}:
            box = widget.form.rows[name].field
            assert isinstance(box, QComboBox)
            for index in (*range(box.count()), box.currentIndex()):
                box.setCurrentIndex(index)
                for _ in range(5):
                    QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)
                assert content.minimumSizeHint().width() <= room, (kind, box.currentText())
        viewer.window.remove_dock_widget(widget)


def test_a_row_that_cannot_act_on_the_input_is_not_offered_and_keeps_its_value(viewer, dock):
    rows = {
        DeconvolutionWidget: "z_step",
        BeadsWidget: "z_step",
        DespeckleWidget: "neighbors",
        SuperresWidget: "neighbors",
    }
    plane, stack = viewer.add_image(STACK[0]), viewer.add_image(STACK, rgb=False, axis_labels="zyx")
    for kind, name in rows.items():
        widget = dock(kind)
        widget.input.select([stack])
        widget.form.set_options({name: 2})
        widget.input.select([plane])
        assert (name in widget.options(), widget.form.rows[name].label.isHidden()) == (False, True)
        widget.input.select([stack])
        assert (widget.options()[name], widget.form.rows[name].label.isHidden()) == (2, False)


def test_a_tooltip_calls_other_settings_by_their_labels(dock):
    assert "Fit the cone or Refine PSF" in dock(DeconvolutionWidget).form.rows["effective_na"].label.toolTip()


@pytest.mark.parametrize(
    ("typed", "kind", "name", "may_replace"),
    [("a.CSV", "", "a.CSV", True), ("a", "", "a.csv", False), ("a.b", "Text (*.txt)", "a.b.txt", False)],
)
def test_only_the_name_that_the_dialog_asked_about_may_be_replaced(
    monkeypatch, tmp_path, typed, kind, name, may_replace
):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / typed), kind))
    chosen = ask_to_save(None, "Save", "table.csv", {**CSV, "Text": (".txt", ".dat")})
    assert (chosen, chosen.vacated()) == ((tmp_path / name, may_replace), tmp_path / name)
    chosen.path.touch()
    if not may_replace:
        with pytest.raises(FileExistsError, match="by its full name"):
            chosen.vacated()


def test_a_copy_of_a_form_offers_the_rows_of_the_axes_that_were_typed(viewer, dock):
    viewer.add_image(STACK, rgb=False, axis_labels="tyx")
    typed, copy = dock(DeconvolutionWidget), dock(DeconvolutionWidget)
    typed.set_axes("ZYX")
    typed.form.set_options({"z_step": 0.3})
    copy.copy_from(typed)
    assert copy.options()["z_step"] == 0.3
    assert "neighbors" not in copy.options()


def test_a_run_is_warned_of_what_its_file_records(viewer, dock):
    optics = Optics(na=0.7, z_positions=(0, 0.4, 0.8, 1.2, 1.6, 2, 2.4, 4))
    image = CalibratedImage(np.ones((8, 20, 24), np.float32), "ZYX", (0.4, 0.2, 0.2), ("µm",) * 3, optics)
    viewer.add_image(image.data, **layer_arguments(image, "uneven"))
    index = dock(IndexWidget)
    index.form.set_options({"wavelength": 0.55})
    assert [warning.code for warning in index.job()[1].warnings] == ["index.uneven_steps"]
