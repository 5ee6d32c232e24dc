import json

import numpy as np
import pytest
from qtpy.QtGui import QDesktopServices

from napari_sparse_recon import read_image
from napari_sparse_recon.gui.batch.widget import BatchWidget
from napari_sparse_recon.gui.phase.widget import PhaseWidget
from napari_sparse_recon.gui.segment.widget import SegmentWidget
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image
from napari_sparse_recon.methods import all_methods
from tests.engine.test_steps import masses, masses_of, rows_of, write_cells
from tests.gui.driving import PATIENCE_MS, press, run_to_end
from tests.report.page import Page
from tests.toy import Toy

STACK = np.random.default_rng(0).poisson(1000, (3, 24, 26)).astype(np.uint16)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name in ("a.tif", "c.tif"):
        write_image(folder / name, stored_image(STACK, "ZYX", {"Z": 2, "Y": 0.2, "X": 0.2}))
    return folder


def finish(qtbot, widget):
    press(qtbot, widget.run)
    qtbot.waitUntil(lambda: not widget.running, timeout=PATIENCE_MS)
    return widget.status.text()


def test_the_selected_results_recipe_is_applied_to_a_folder_with_a_bad_file(qtbot, viewer, dock, folder, monkeypatch):
    widget = dock(BatchWidget)
    assert "select a result layer" in finish(qtbot, widget)
    viewer.open(folder / "a.tif")
    phase = dock(PhaseWidget)
    phase.form.set_options({"method": "tie-tikhonov", "wavelength": 0.55})
    tuned = run_to_end(qtbot, phase)
    assert finish(qtbot, widget) == "Choose an input folder."
    (folder / "b.tif").touch()
    (folder / "day 2").mkdir()
    (folder / "c.tif").rename(folder / "day 2" / "c.tif")
    widget.source.line.setText(f'"{folder}" ')
    widget.subfolders.setChecked(True)
    assert not widget.report.isEnabled()
    assert finish(qtbot, widget).startswith("2 done, 1 failed.")
    assert widget.results.item(1).text() == "b.tif cannot be read: it is empty."
    np.testing.assert_array_equal(read_image(folder / "results/day 2/c_retrieve_phase.ome.tif").data, tuned.data)
    widget.results.itemActivated.emit(widget.results.item(2))
    assert (viewer.layers[-1].name, tuple(viewer.layers[-1].scale)) == ("c_retrieve_phase", (0.2, 0.2))
    opened = []
    monkeypatch.setattr(QDesktopServices, "openUrl", lambda url: opened.append(url.toLocalFile()) or True)
    press(qtbot, widget.report)
    assert Page(opened[0]).listed == [("failed", "b.tif"), ("warnings", "a.tif"), ("warnings", "day 2/c.tif")]


def test_a_result_with_warnings_says_so_on_its_own_line(qtbot, dock, folder, monkeypatch):
    monkeypatch.setitem(all_methods(), "toy", Toy())
    write_image(folder / "b.tif", stored_image(np.full((9, 9), -200, np.float32), "YX"))
    (folder / "recipe.json").write_text('{"format": "napari-sparse-recon recipe", "version": 1, "function": "toy"}')
    widget = dock(BatchWidget)
    widget.recipe.line.setText(str(folder / "recipe.json"))
    widget.source.line.setText(str(folder))
    assert finish(qtbot, widget).startswith("3 done. 1 result has warnings.")
    plain, doubtful = widget.results.item(0), widget.results.item(1)
    assert (plain.text(), doubtful.text()) == (
        "a.tif: done",
        "b.tif: done. The frame goes down to -200: add an offset.",
    )
    assert doubtful.background() != plain.background()


def test_warnings_and_errors_call_a_setting_by_its_label_in_the_recipes_widget(qtbot, dock, folder):
    write_image(folder / "c.tif", stored_image(STACK, "ZYX"), overwrite=True)
    settings = {"method": "richardson-lucy", "na": 0.8, "wavelength": 0.5, "pixel_size": 0.1, "max_iter": 1}
    widget = dock(BatchWidget)
    widget.take(
        {"format": "napari-sparse-recon recipe", "version": 1, "function": "deconvolve", "settings": settings}, folder
    )
    finish(qtbot, widget)
    warned, failed = (widget.results.item(row).text() for row in range(2))
    assert "The Pixel size that was asked for differs from the file's (0.1 µm, not 0.2 µm)" in warned
    assert failed.startswith("c.tif: Z step is needed")


def test_stop_and_closing_the_dock_end_the_batch_and_run_resumes_it(qtbot, viewer, dock, folder, monkeypatch):
    monkeypatch.setitem(all_methods(), "toy", Toy())
    recipe = {"format": "napari-sparse-recon recipe", "version": 1, "function": "toy", "settings": {"delay": 0.02}}
    (folder / "recipe.json").write_text(json.dumps(recipe))
    widget = dock(BatchWidget)
    widget.recipe.line.setText(str(folder / "recipe.json"))
    widget.source.line.setText(str(folder))
    widget.format.setCurrentText("OME-Zarr")
    press(qtbot, widget.run)
    qtbot.waitUntil(lambda: widget.results.count() == 1, timeout=PATIENCE_MS)
    press(qtbot, widget.stop)
    qtbot.waitUntil(lambda: not widget.running, timeout=PATIENCE_MS)
    assert widget.status.text().startswith("Stopped: 1 done, 1 not finished.")
    assert finish(qtbot, widget).startswith("1 already done, 1 done.")
    assert read_image(folder / "results" / "c_toy.ome.zarr").data.shape == STACK.shape
    widget.overwrite.setChecked(True)
    press(qtbot, widget.run)
    batch = widget.batch
    viewer.window.remove_dock_widget(widget)
    assert batch.control.stopped


def test_a_segmented_phase_sends_both_its_steps_and_the_folder_gets_one_table(qtbot, viewer, dock, tmp_path):
    expected = [write_cells(tmp_path / "in" / f"{count}.tif", count, 0.1 * count) for count in (2, 3)]
    viewer.open(tmp_path / "in" / "2.tif")
    phase = dock(PhaseWidget)
    phase.form.set_options({"method": "tie-tikhonov"})
    run_to_end(qtbot, phase)
    run_to_end(qtbot, dock(SegmentWidget))
    widget = dock(BatchWidget)
    assert [widget.steps.itemText(row) for row in range(widget.steps.count())] == [
        "Phase retrieval → Segment",
        "Segment",
    ]
    widget.source.line.setText(str(tmp_path / "in"))
    assert "table.csv" in finish(qtbot, widget)
    rows = rows_of(tmp_path / "in" / "results" / "table.csv")
    assert masses(rows) == pytest.approx([mass for result in expected for mass in masses_of(result)])
