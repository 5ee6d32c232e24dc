"""The shared shell in a real window, around a method with a known answer."""

import gc
import json
import threading

import dask.array
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QEvent, QObject
from qtpy.QtGui import QOpenGLContext
from qtpy.QtWidgets import QApplication, QPushButton
from scipy import ndimage

from napari_sparse_recon import read_image
from napari_sparse_recon.core.messages import joined, note
from napari_sparse_recon.engine.execution.control import Control
from napari_sparse_recon.gui.layers.record import record_of
from napari_sparse_recon.gui.shell import remembered
from napari_sparse_recon.gui.shell.live_run import stop_with
from napari_sparse_recon.gui.shell.run_panel import note_list
from tests.gui.driving import PATIENCE_MS, ToyWidget, press, run_to_end, wait_until_done

IMAGE = np.random.default_rng(0).random((40, 50), np.float32)
ENDLESS = {"delay": 0.01, "tol": 0, "max_iter": 10**6}


@pytest.fixture
def widget(viewer, dock):
    viewer.add_image(IMAGE, name="in")
    return dock(ToyWidget)


def start_endless(qtbot, widget):
    widget.form.set_options(ENDLESS)
    press(qtbot, widget.panel.run)
    qtbot.waitUntil(lambda: widget.live.display.shown.visible, timeout=PATIENCE_MS)
    return widget.live.background


def test_run_adds_a_layer_at_once_and_never_overwrites(qtbot, viewer, widget):
    press(qtbot, widget.panel.run)
    assert [layer.name for layer in viewer.layers] == ["in", "result · in"]
    wait_until_done(qtbot, widget)
    first = viewer.layers["result · in"]
    widget.strength.value = 2.0
    second = run_to_end(qtbot, widget)
    np.testing.assert_allclose(first.data, ndimage.uniform_filter(IMAGE, 3), atol=1e-5)
    np.testing.assert_allclose(second.data, 2 * first.data, atol=1e-5)
    assert viewer.layers["in"].data is IMAGE
    assert first.contrast_limits == pytest.approx(np.percentile(first.data, (0.1, 99.9)))
    assert record_of(second).recipe["settings"]["strength"] == 2
    assert record_of(second).finished
    assert widget.panel.status.text() == "• A note"


def test_pause_holds_and_stop_keeps_the_last_iterate(qtbot, widget):
    background = start_endless(qtbot, widget)
    changes = widget.live.run.progress.changes
    press(qtbot, widget.panel.pause)
    held = len(changes)
    qtbot.wait(300)
    assert len(changes) <= held + 1
    press(qtbot, widget.panel.pause)
    qtbot.waitUntil(lambda: len(changes) > held + 3, timeout=PATIENCE_MS)
    press(qtbot, widget.panel.stop)
    layer = widget.live.display.layers["data"]
    assert layer.name == "unfinished result · in"
    assert np.isfinite(layer.data).all()
    assert not record_of(layer).finished
    assert background.wait(30)
    assert widget.panel.run.isEnabled()


ENDINGS = {
    "close the dock": lambda viewer, widget: widget.parent().destroyOnClose(),
    "close the viewer": lambda viewer, widget: viewer.close(),
    "delete the input": lambda viewer, widget: viewer.layers.remove("in"),
    "delete the result": lambda viewer, widget: viewer.layers.remove("result · in"),
}


@pytest.mark.parametrize(("ending", "paused"), [*((ending, False) for ending in ENDINGS), ("close the viewer", True)])
def test_every_ending_ends_the_worker(qtbot, viewer, widget, ending, paused):
    background = start_endless(qtbot, widget)
    widget.panel.pause.setChecked(paused)
    ENDINGS[ending](viewer, widget)
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    qtbot.waitUntil(lambda: background.done, timeout=PATIENCE_MS)
    assert background.error is None
    assert not [thread for thread in threading.enumerate() if thread.name == "sparse-recon-run"]


@pytest.mark.parametrize(("fail", "message"), [("raise", "the toy broke"), ("nan", "stopped being finite")])
def test_a_solver_error_is_a_sentence_and_the_last_good_iterate_stays(qtbot, viewer, widget, fail, message):
    widget.form.set_options({"fail": fail})
    press(qtbot, widget.panel.run)
    wait_until_done(qtbot, widget)
    assert widget.panel.status.is_error
    assert message in widget.panel.status.text()
    assert np.isfinite(viewer.layers["unfinished result · in"].data).all()
    widget.form.set_options({"fail": "never"})
    run_to_end(qtbot, widget)


def test_a_bad_setting_is_a_sentence_and_adds_no_layer(qtbot, viewer, widget):
    widget.form.editors["zoom"].widget.value = "<b>two</b>"
    press(qtbot, widget.panel.run)
    assert "must be a number, not '<b>two</b>'" in widget.panel.status.text()
    assert len(viewer.layers) == 1


def test_two_widgets_run_at_once(qtbot, widget, dock):
    other = dock(ToyWidget)
    start_endless(qtbot, widget)
    np.testing.assert_allclose(run_to_end(qtbot, other).data, ndimage.uniform_filter(IMAGE, 3), atol=1e-5)
    assert widget.live.active


def test_preview_solves_what_is_on_screen_and_strength_solves_it_again(qtbot, viewer, dock):
    series = np.random.default_rng(0).random((4, 200, 200), np.float32)
    layer = viewer.add_image(dask.array.from_array(series, chunks=(1, 64, 64)), scale=(1, 2, 2), translate=(0, 10, 20))
    widget = dock(ToyWidget)
    viewer.dims.set_current_step(0, 2)
    qtbot.wait(500)  # for the window to lay itself out
    viewer.scene.camera.zoom *= 6
    qtbot.waitUntil(
        lambda: viewer.screenshot(flash=False) is not None and layer.corner_pixels[0, 1] > 0, timeout=PATIENCE_MS
    )
    preview = run_to_end(qtbot, widget, "preview")
    index, top, left = np.round(layer.world_to_data(preview.data_to_world((0, 0, 0)))).astype(int)
    _, height, width = preview.data.shape
    assert (index, top > 0, height < 100) == (2, True, True)
    expected = ndimage.uniform_filter(series[2], 3)[top : top + height, left : left + width]
    np.testing.assert_allclose(preview.data[0], expected, atol=1e-5)

    first = widget.live
    widget.strength.slider.setValue(4)
    qtbot.waitUntil(lambda: widget.live is not first, timeout=PATIENCE_MS)
    wait_until_done(qtbot, widget)
    assert len(viewer.layers) == 2
    np.testing.assert_allclose(viewer.layers[-1].data[0], 2 * expected, atol=1e-5)


def test_a_finer_result_lies_exactly_over_a_transformed_multiscale_layer(qtbot, viewer, dock):
    placed = {
        "scale": (2, 3),
        "translate": (5, -7),
        "rotate": 30,
        "shear": [0.2],
        "units": "nm",
        "axis_labels": ("y", "x"),
    }
    layer = viewer.add_image(
        [IMAGE, IMAGE[::2, ::2]], multiscale=True, affine=[[0, 1, 4], [1, 0, 9], [0, 0, 1]], **placed
    )
    widget = dock(ToyWidget)
    widget.form.set_options({"zoom": 4})
    result = run_to_end(qtbot, widget)
    assert result.data.shape == (40, 200)
    for corner, same in (((-0.5, -0.5), (-0.5, -0.5)), ((39.5, 49.5), (39.5, 199.5))):
        np.testing.assert_allclose(result.data_to_world(same), layer.data_to_world(corner))
    assert (result.units, result.axis_labels) == (layer.units, layer.axis_labels)
    assert record_of(result).spacing == pytest.approx({"Y": 0.002, "X": 0.00075})


def test_calibration_that_napari_dropped_is_recovered_from_the_file(viewer, dock, tmp_path):
    metadata = {"axes": "TYX", "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", np.stack([IMAGE] * 5), imagej=True, resolution=(4, 4), metadata=metadata)
    viewer.open(tmp_path / "a.tif", plugin="napari")
    image = dock(ToyWidget).source().image
    assert (image.axes, image.scale[1:]) == ("TYX", (0.25, 0.25))


def test_the_layer_list_follows_renames_and_removals(qtbot, viewer, widget):
    other = viewer.add_image(IMAGE, name="other")
    viewer.layers.selection.active = viewer.layers["in"]
    viewer.layers["in"].name = "renamed"
    assert widget.input.images.currentText() == "renamed"
    canvas = viewer.window._qt_viewer.canvas.native
    qtbot.waitUntil(canvas.isValid, timeout=PATIENCE_MS)
    canvas.doneCurrent()
    viewer.layers.remove("renamed")
    assert QOpenGLContext.currentContext() is canvas.context()
    assert widget.input.layers == [other]


def test_settings_are_remembered_even_when_tiny(qtbot, widget, dock):
    widget.form.editors["weight"].widget.value = "2,5e-9"
    run_to_end(qtbot, widget)
    second = dock(ToyWidget)
    assert second.options()["weight"] == 2.5e-9
    assert second.form.advanced.findChild(QPushButton).text() == "▸ Advanced (changed: Weight)"
    second.form.set_options({"tol": 0, "max_iter": 7})
    assert second.form.advanced.findChild(QPushButton).text() == "▸ Advanced (changed: Weight +2)"


def test_work_ends_when_the_garbage_collector_destroys_its_owner(qapp):
    control, dock = Control(), QObject()
    dock.itself, dock.owner = dock, QObject(dock)
    stop_with(dock.owner, control)
    del dock
    gc.collect()
    assert control.stopped


def test_the_notes_of_channels_share_a_line_if_only_their_figures_differ():
    def widths(width, channel):
        return joined([note("width {width} of {most}", width=width, most=2), "plane 1"]).changed(channel=channel)

    dim = note("dim: raise {@max_iter}").changed(places=[{"C": 0}])
    notes = (widths(1.5, 0), widths(1.75, 1), note("hot").changed(channel=1), dim, "C=0 {is} text")
    assert note_list(notes, ["DAPI", "GFP"], {"max_iter": "Max iterations"}).splitlines() == [
        "• Width 1.5 / 1.75 of 2, plane 1",
        "• GFP: hot",
        "• In DAPI: dim: raise Max iterations",
        "• C=0 {is} text",
    ]


def test_remembered_settings_of_version_1_open_and_a_newer_file_is_left_alone(tmp_path):
    path = tmp_path / "configuration" / "toy.json"
    path.parent.mkdir()
    path.write_text('{"version": 1, "settings": {"zoom": 3}}')
    assert remembered.recall("toy") == {"zoom": 3}
    path.write_text('{"version": 99, "settings": {"zoom": 3}}')
    remembered.remember("toy", {})
    assert (remembered.recall("toy"), json.loads(path.read_text())["version"]) == ({}, 99)


@pytest.mark.parametrize(
    ("version", "name", "stored", "recalled"),
    [
        (1, "na_illumination", 0, None),
        (1, "na_illumination", 0.3, 0.3),
        (2, "na_illumination", 0, 0),
        (1, "correct_drift", False, None),
        (1, "correct_drift", True, True),
        (2, "arc", 180.0, None),
        (3, "arc", 180.0, 180),
        (2, "find_center", False, True),
    ],
)
def test_only_what_an_older_version_had_by_default_becomes_automatic(tmp_path, version, name, stored, recalled):
    path = tmp_path / "configuration" / "retrieve_phase.json"
    path.parent.mkdir()
    path.write_text(json.dumps({"version": version, "settings": {name: stored, "wavelength": 0.5}}))
    assert remembered.recall("retrieve_phase") == {name: recalled, "wavelength": 0.5}


def test_warnings_stand_apart_go_with_a_saved_layer_and_leave_with_their_input(qtbot, viewer, widget, tmp_path):
    clean = widget.input.layers[0]
    widget.input.select([viewer.add_image(np.full((40, 50), -200.0))])
    layer = run_to_end(qtbot, widget)
    assert widget.panel.warnings.isVisible()
    assert widget.panel.warnings.text() == "The frame goes down to -200: add an offset."
    assert "offset" not in widget.panel.status.text()
    (saved,) = layer.save(str(tmp_path / "dark.ome.tif"), plugin="napari-sparse-recon")
    assert read_image(saved).warnings == (widget.panel.warnings.text(),)
    widget.input.select([clean])
    assert not widget.panel.warnings.isVisible()
    run_to_end(qtbot, widget)
    assert not widget.panel.warnings.isVisible()
