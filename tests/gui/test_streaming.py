"""Results that are larger than the memory budget, in a real window."""

import numpy as np
import pytest
from qtpy.QtWidgets import QFileDialog, QMessageBox

import napari_sparse_recon as sr
from napari_sparse_recon.gui.flow.widget import FlowWidget
from napari_sparse_recon.gui.phase.widget import PhaseWidget
from napari_sparse_recon.gui.segment.widget import SegmentWidget
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image
from tests.engine.test_run import box_mean, noise
from tests.gui.driving import PATIENCE_MS, ToyWidget, press, run_to_end, wait_until_done

SERIES = noise(40, 30, 40)


@pytest.fixture
def asked(tmp_path, monkeypatch):
    """The titles of the dialogs, in each of which the user names out.ome.zarr."""
    titles = []

    def dialog(_parent, title, *_, **__):
        titles.append(title)
        return str(tmp_path / "out"), ""

    monkeypatch.setattr(QFileDialog, "getSaveFileName", dialog)
    return titles


@pytest.fixture
def widget(viewer, dock, monkeypatch):
    monkeypatch.setenv("SPARSE_RECON_MEMORY", "100kB")
    viewer.add_image(SERIES, name="in", axis_labels=tuple("tyx"))
    return dock(ToyWidget)


def stop_after(qtbot, widget, pieces):
    press(qtbot, widget.panel.run)
    qtbot.waitUntil(lambda: widget.live.run.progress.finished >= pieces, timeout=PATIENCE_MS)
    press(qtbot, widget.panel.stop)


def test_it_fills_in_from_the_slice_on_screen_and_resumes_after_stop(qtbot, viewer, widget, asked, tmp_path):
    expected = box_mean(SERIES, "TYX")
    viewer.dims.set_current_step(0, 30)
    widget.form.set_options({"delay": 0.002})
    stop_after(qtbot, widget, 3)
    shown, first = widget.live.display.shown, widget.live.run
    assert shown.visible
    np.testing.assert_allclose(shown._data_view, expected[30], atol=1e-5)
    assert np.isnan(shown.data[39]).all()
    assert not (tmp_path / "out.ome.zarr").exists()

    press(qtbot, widget.panel.run)
    solved, write = [], widget.live.run.store.record
    widget.live.run.store.record = lambda index, *more: (solved.append(index), write(index, *more))
    wait_until_done(qtbot, widget)
    assert len(solved) <= len(SERIES) - first.progress.finished
    assert asked == ["The result, 187.50 kiB, is larger than memory: save it as"]
    assert [layer.name for layer in viewer.layers] == ["in", "result · in"]
    viewer.dims.set_current_step(0, 39)
    np.testing.assert_allclose(viewer.layers[-1]._data_view, expected[39], atol=1e-5)
    np.testing.assert_allclose(sr.read_image(tmp_path / "out.ome.zarr").data, expected, atol=1e-5)
    assert (widget.output.path, [path.name for path in tmp_path.glob(".*")]) == (None, [])

    press(qtbot, widget.panel.run)
    assert "already exists, and a finished result is never replaced" in widget.panel.status.text()


def test_the_iterates_of_the_slice_on_screen_show_before_it_is_on_the_disk(qtbot, widget, asked):
    widget.form.set_options({"delay": 0.01, "tol": 0, "max_iter": 10**6})
    press(qtbot, widget.panel.run)
    frame = widget.live.run.focus["T"]
    close = lambda: np.allclose(widget.live.display.shown._data_view, box_mean(SERIES[frame], "YX"), atol=1e-4)  # noqa: E731
    qtbot.waitUntil(close, timeout=PATIENCE_MS)
    assert not widget.live.run.progress.finished


@pytest.mark.parametrize("answer", ["Yes", "No"])
def test_other_settings_discard_an_unfinished_result_only_if_the_user_agrees(
    qtbot, widget, asked, tmp_path, monkeypatch, answer
):
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton[answer])
    widget.form.set_options({"delay": 0.002})
    stop_after(qtbot, widget, 1)
    widget.form.set_options({"delay": 0, "zoom": 2})
    press(qtbot, widget.panel.run)
    wait_until_done(qtbot, widget)
    assert (tmp_path / "out.ome.zarr").exists() == (answer == "Yes")
    assert (tmp_path / ".out.ome.zarr.partial" / "journal.jsonl").exists() == (answer == "No")


def test_a_cancelled_dialog_leaves_the_reason(qtbot, widget, monkeypatch):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, **__: ("", ""))
    press(qtbot, widget.panel.run)
    assert (widget.live, "too much for the memory budget" in widget.panel.status.text()) == (None, True)


def test_channels_of_a_phase_stream_and_feed_the_next_widget(qtbot, viewer, dock, tmp_path):
    stacks = np.random.default_rng(0).poisson(1000, (3, 2, 3, 24, 26)).astype(np.uint16)
    write_image(tmp_path / "in.ome.tif", stored_image(stacks, "TCZYX", {"Z": 2, "Y": 0.2, "X": 0.2}))
    viewer.open(tmp_path / "in.ome.tif", plugin="napari-sparse-recon")
    options, phase = {"method": "tie-tikhonov", "wavelength": 0.55}, dock(PhaseWidget)
    phase.form.set_options(options)
    phase.output.line.setText(str(tmp_path / "phase.ome.zarr"))
    run_to_end(qtbot, phase)
    expected = sr.retrieve_phase(stacks, axes="TCZYX", z_step=2, pixel_size=0.2, **options).data
    layers = phase.live.display.channels_of("data")
    np.testing.assert_allclose(layers[1].data[2, 0], expected[2, 1], atol=1e-6)
    assert len(sr.read_image(tmp_path / "phase.ome.zarr").channels) == 2
    press(qtbot, phase.next.before_after)
    assert phase.next.before_after.isChecked()
    press(qtbot, phase.next.before_after)

    segment = dock(SegmentWidget)
    segment.input.select(layers[1:])
    segment.form.set_options({"method": "kmeans"})
    segment.output.line.setText(str(tmp_path / "labels.ome.zarr"))
    labels = run_to_end(qtbot, segment)
    assert (labels.editable, (tmp_path / "labels.csv").exists()) == (False, True)
    assert "Its table is labels.csv" in segment.panel.status.text()
    again = sr.run_recipe(tmp_path / "labels.ome.zarr", tmp_path / "in.ome.tif")
    np.testing.assert_array_equal(again.data, labels.data[:, 0])


def test_a_flow_field_on_the_disk_is_shown_as_images(qtbot, dock, tmp_path):
    flow = dock(FlowWidget)
    flow.open_sample(next(iter(flow.samples)))
    in_memory = (run_to_end(qtbot, flow), flow.live.result.data)[1]
    flow.output.line.setText(str(tmp_path / "flow.ome.zarr"))
    np.testing.assert_allclose(run_to_end(qtbot, flow).data, in_memory, atol=1e-5)
