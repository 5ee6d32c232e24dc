"""What every widget does for a person who has not read the manual."""

import re
from typing import get_args

import npe2
import numpy as np
import pytest
from napari.components import ViewerModel
from napari.utils import progress
from qtpy.QtCore import QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QMovie, QWheelEvent
from qtpy.QtWidgets import QApplication, QComboBox, QLabel, QPushButton

from napari_sparse_recon.gui.catalogue import METHOD_WIDGETS
from napari_sparse_recon.gui.controls.status import with_labels
from napari_sparse_recon.gui.deconvolution.widget import DeconvolutionWidget
from napari_sparse_recon.gui.flow.widget import FlowWidget
from napari_sparse_recon.gui.phase.widget import PhaseWidget
from napari_sparse_recon.gui.segment.widget import SegmentWidget
from napari_sparse_recon.gui.shell.docks import open_dock
from napari_sparse_recon.gui.shell.help import HelpWindow, manual_folder
from tests.gui.driving import PATIENCE_MS, ToyWidget, choose_from_menu, lay_out, press, run_to_end, wait_until_done

IMAGE = np.random.default_rng(0).random((40, 50), np.float32) + 1
WIDGETS = (*METHOD_WIDGETS, SegmentWidget)


def test_buttons_and_menus_share_one_dock_and_all_fit_a_small_screen_as_tabs(qtbot, viewer):
    titles = ["Phase retrieval", "Deconvolution", "OCT despeckling", "OCT super-resolution", "Flow", "MRI and CT"]
    viewer.add_image(IMAGE)
    for title in (*titles, "Segment", "Batch"):
        choose_from_menu(viewer, "Plugins", "Sparse Recon", title)
        lay_out()
    from_menu = list(viewer.window.dock_widgets.values())
    assert [open_dock(viewer, title) for title in titles] == from_menu[:6]
    press(qtbot, from_menu[1].next.compare)
    choose_from_menu(viewer, "Plugins", "Sparse Recon", "Compare")
    assert len(viewer.window.dock_widgets) == 9
    compare, window = open_dock(viewer, "Compare"), from_menu[0].parent().parent()
    qtbot.waitUntil(lambda: len(window.tabifiedDockWidgets(compare.parent())) == 8, timeout=PATIENCE_MS)
    assert (window.width(), window.height()) == (1366, 768)
    for widget in (*from_menu, compare):
        assert widget.minimumSizeHint().width() <= 350
        (*_, help_button) = (made for made in widget.findChildren(QPushButton) if made.text() == "Help")
        help_button.click()
        assert len(widget.findChild(HelpWindow).toPlainText()) > 1000

    assert from_menu[-1].findChild(HelpWindow).cursorForPosition(QPoint(20, 20)).block().text() == "Batch in napari"
    manual = from_menu[1].findChild(HelpWindow)
    manual.anchorClicked.emit(QUrl("settings.md#segment"))
    assert manual.cursorForPosition(QPoint(20, 20)).block().text() == "segment"


@pytest.mark.parametrize("widget", WIDGETS)
def test_every_method_has_a_plain_name_and_every_plan_names_real_settings(widget):
    model, plan = widget.method.settings, widget.plan
    for code in get_args(model.model_fields["method"].annotation):
        assert re.fullmatch(rf"[A-Z][^()]+ \({code}\)", plan.wording("method", code))
    named = {*plan.facts, *plan.labels, *plan.choices}.union(*plan.groups.values(), *plan.needing_axes.values())
    assert named <= {*model.model_fields, *(spec.name for spec in widget.method.array_inputs)}
    assert (manual_folder() / widget.page).is_file()


def test_the_source_shows_until_the_first_iterate_and_the_buttons_stay_put(qtbot, viewer, dock):
    viewer.add_image(IMAGE)
    widget = dock(ToyWidget)
    lay_out()
    before, place = viewer.screenshot(flash=False), widget.panel.run.mapTo(widget, QPoint(0, -widget.height()))
    widget.form.set_options({"delay": 0.01, "tol": 0, "max_iter": 10**6})
    widget.runner.run()
    np.testing.assert_array_equal(viewer.screenshot(flash=False), before)
    qtbot.waitUntil(lambda: widget.live.display.shown.visible, timeout=PATIENCE_MS)
    qtbot.waitUntil(lambda: [bar.desc for bar in progress._all_instances] == [widget.method.title], timeout=PATIENCE_MS)
    lay_out()
    assert widget.panel.run.mapTo(widget, QPoint(0, -widget.height())) == place
    spinners = [label.movie() for label in widget.window().findChildren(QLabel) if label.movie()]
    qtbot.waitUntil(lambda: QMovie.MovieState.Paused in [spinner.state() for spinner in spinners], timeout=PATIENCE_MS)

    viewer.layers.remove(viewer.layers[0])
    wait_until_done(qtbot, widget)
    assert (viewer.layers[0].name, widget.input.layers) == ("unfinished result · IMAGE", [])
    assert not progress._all_instances


def test_a_preview_is_outlined_and_keeps_its_picture_while_the_strength_changes(qtbot, viewer, dock):
    viewer.add_image(IMAGE)
    widget, shown = dock(ToyWidget), []
    lay_out()
    preview = run_to_end(qtbot, widget, "preview")
    assert preview.bounding_box.visible
    preview.events.data.connect(lambda event: shown.append(event.value))
    preview.events.visible.connect(lambda _: shown.append(np.nan))
    widget.strength.value = 2
    widget.runner.preview(warm=True)
    wait_until_done(qtbot, widget)
    assert viewer.layers[1:][:] == [preview]
    assert preview.name == "preview ×2 result · IMAGE"
    assert shown
    assert all(np.all(picture > 0) for picture in shown)


def test_the_wheel_changes_no_setting_and_messages_leave_with_their_input(qtbot, viewer, dock):
    viewer.add_image(IMAGE)
    widget = dock(DeconvolutionWidget)
    qtbot.waitUntil(widget.isVisible, timeout=PATIENCE_MS)
    widget.form.advanced.expand()
    before = widget.options()
    for control in (*widget.findChildren(QComboBox), widget.strength.slider):
        keys = (Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase, False)
        event = QWheelEvent(QPointF(5, 5), QPointF(5, 5), QPoint(), QPoint(0, -120), *keys)
        QApplication.sendEvent(control, event)
    assert widget.options() == before

    widget.form.set_options({"psf_from": "none", "max_iter": 3})
    run_to_end(qtbot, widget)
    widget.form.set_options({"psf_from": "optics"})
    press(qtbot, widget.panel.run)
    assert (widget.panel.status.is_error, widget.panel.plot.isHidden()) == (True, False)
    viewer.add_image(2 * IMAGE)
    assert (widget.panel.status.text(), widget.panel.plot.isHidden(), widget.panel.bar.text()) == ("", True, "")


def test_every_sample_of_the_file_menu_opens():
    viewer, plugin = ViewerModel(), npe2.PluginManager.instance().get_manifest("napari-sparse-recon")
    for sample in plugin.contributions.sample_data:
        assert any(layer.visible for layer in viewer.open_sample(plugin.name, sample.key)), sample.key
        viewer.layers.clear()


def test_errors_call_a_setting_by_its_label():
    labels = {"na": "NA", "max_iter": "Max iterations", "mask": "Mask"}
    assert with_labels("na is low: raise max_iter.", labels) == "NA is low: raise Max iterations."
    assert with_labels(text := "The mask in /a/max_iter.tif, not 'na'", labels) == text


def test_a_csv_of_points_opens_without_a_question_and_one_of_flow_from_the_widget(qtbot, viewer, dock, tmp_path):
    viewer.add_points([[1, 2], [3, 4]]).save(str(tmp_path / "points.csv"))
    assert viewer.open(tmp_path / "points.csv", plugin=None)[0].data.tolist() == [[1, 2], [3, 4]]
    viewer.layers.clear()
    rows = [f"{x},{y},1,{x}" for y in range(6) for x in range(5)]
    (tmp_path / "flow.csv").write_text("\n".join(["x,y,u,v", *rows]))
    widget = dock(FlowWidget)
    widget.open_file(tmp_path / "flow.csv")
    components, speed, _ = viewer.layers
    assert (widget.input.layers, speed.colorbar.visible) == ([components], True)
    result = run_to_end(qtbot, widget)
    viewer.layers.selection.active = widget.live.display.layers["arrows"]
    assert (widget.input.layers, result.visible, speed.visible) == ([components], False, False)
    press(qtbot, widget.next.before_after)
    assert speed.visible


def test_labels_say_what_a_number_means_now(viewer, dock, tmp_path):
    viewer.add_image(IMAGE)
    form = dock(DeconvolutionWidget).form
    assert form.rows["fwhm"].label.text() == "PSF width (px)"
    form.set_options({"pixel_size": 0.1})
    assert form.rows["fwhm"].label.text() == "PSF width (µm)"

    form = dock(PhaseWidget).form
    assert form.rows["z_step"].field.placeholderText() == "needed"
    form.set_options({"z": [0, 2.5]})
    assert form.rows["z_step"].field.placeholderText() == "see Z positions"
    assert not form.rows["medium_index"].label.isVisibleTo(form)
    form.set_options({"na": 1.4})
    assert form.rows["medium_index"].label.isVisibleTo(form)

    rows = [f"{16 * x},{16 * y},1,{x}" for y in range(6) for x in range(5)]
    (tmp_path / "flow.csv").write_text("\n".join(["x,y,u,v", *rows]))
    widget = dock(FlowWidget)
    widget.open_file(tmp_path / "flow.csv")
    assert widget.form.rows["spacing"].label.text() == "Grid step"
    widget.form.set_options({"velocity_unit": "m/s"})
    assert widget.form.rows["spacing"].label.text() == "Grid step (µm)"


def test_the_optical_path_is_named_in_the_unit_that_it_holds(qtbot, viewer, dock):
    viewer.add_image(np.random.default_rng(0).poisson(1000, (3, 40, 50)), rgb=False)
    widget = dock(PhaseWidget)
    settings = {"wavelength": 0.55, "pixel_size": 0.2, "z_step": 2, "method": "tie-tikhonov", "optical_path": True}
    widget.form.set_options(settings)
    phase, path = run_to_end(qtbot, widget), widget.live.display.layers["optical_path"]
    assert path.name.startswith("tie-tikhonov optical path (nm)")
    np.testing.assert_allclose(path.data, phase.data * 550 / (2 * np.pi), rtol=1e-5)
