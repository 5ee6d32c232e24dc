import re
import threading
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from qtpy.QtWidgets import QFileDialog

import napari_sparse_recon as sr
from napari_sparse_recon.engine.execution.control import Stopped
from napari_sparse_recon.gui.despeckle.widget import DespeckleWidget
from napari_sparse_recon.gui.shell.docks import open_dock
from napari_sparse_recon.gui.superres import dictionary
from napari_sparse_recon.gui.superres.widget import SuperresWidget
from napari_sparse_recon.methods.superres.dictionary import learn_atoms, read_dictionary
from napari_sparse_recon.samples.retina import retina_volume, training_scans
from tests.gui.driving import PATIENCE_MS, press, run_to_end


def figures(widget):
    found = re.findall(r"^(\w+).*: (\S+) → (\S+)$", widget.panel.status.text(), re.MULTILINE)
    return {name: (float(before), float(after)) for name, before, after in found}


def test_despeckling_the_sample_shows_the_speckle_and_the_figures(qtbot, viewer, dock):
    widget = dock(DespeckleWidget)
    press(qtbot, widget.sample_buttons["retina"])
    widget.form.set_options({"residual": True, "restored": True})
    source, result = viewer.layers[0], run_to_end(qtbot, widget)
    np.testing.assert_allclose(result.data + widget.live.display.layers["residual"].data, source.data, atol=1e-3)
    restored = viewer.layers[-1]
    assert restored.name.startswith("restored detail")
    assert restored.contrast_limits[0] == -restored.contrast_limits[1]
    assert result.contrast_limits == source.contrast_limits
    assert "Log scale recognised" in widget.panel.status.text()
    shown = figures(widget)
    assert shown["CNR"][1] > 3 * shown["CNR"][0]
    assert shown["SNR"][1] > shown["SNR"][0] + 15
    assert shown["Contrast"][1] == pytest.approx(shown["Contrast"][0], rel=0.05)
    assert shown["Sharpness"][1] > 0.75 * shown["Sharpness"][0]
    press(qtbot, widget.next.segment)
    assert open_dock(viewer, "Segment").options()["method"] == "retina"


def test_lost_structure_lies_in_red_over_the_result(qtbot, viewer, dock):
    stripes = np.zeros((120, 160))
    stripes[40:80] = 30 * np.sin(2 * np.arange(40))[:, None]
    viewer.add_image(100 + stripes + np.random.default_rng(0).normal(0, 8, stripes.shape))
    widget = dock(DespeckleWidget)
    widget.form.set_options({"method": "median", "mark_lost": True})
    run_to_end(qtbot, widget)
    top = viewer.layers[-1]
    assert top.name.startswith("median lost structure")
    assert (top.colormap.name, top.blending) == ("red", "additive")
    assert top.data[45:75].all()
    assert not top.data[:15].any()
    assert "Structure was removed" in widget.live.result.warnings[0]


def test_previewing_an_rgb_volume_with_neighbours(qtbot, viewer, dock):
    volume = retina_volume(scans=3, shape=(96, 120)).image.data
    viewer.add_image(np.stack([volume] * 3, axis=-1), rgb=True)
    viewer.dims.set_point(0, 2)
    widget = dock(DespeckleWidget)
    widget.form.set_options({"neighbors": 1})
    result = run_to_end(qtbot, widget, "preview")
    np.testing.assert_allclose(result.data[0], sr.despeckle(volume, neighbors=1).data[2], atol=0.05)
    assert "At Z 2" in widget.panel.status.text()
    assert len(figures(widget)) == 4


def test_the_result_and_the_gamma_map_lie_over_the_source(qtbot, viewer, dock):
    widget = dock(SuperresWidget)
    press(qtbot, widget.sample_buttons["coarse retina"])
    widget.form.set_options({"max_iter": 2})
    source, result = viewer.layers[0], run_to_end(qtbot, widget)
    gamma = widget.live.display.layers["gamma"]
    assert result.data.shape == (320, 640)
    assert viewer.layers[-1] is gamma
    assert gamma.colorbar.visible
    assert gamma.opacity < 0.5
    assert list(gamma.colormap.map([0.02, 0.1, 1])[:, 3]) == [0, 0, 1]
    for layer in (result, gamma):
        for corner in (0, 1):
            edges = [each.data_to_world(np.multiply(each.data.shape, corner) - 0.5) for each in (layer, source)]
            np.testing.assert_allclose(*edges, atol=1e-6)


@pytest.fixture
def learning(monkeypatch):
    """When the real learning has begun, and has been broken off. An earlier stop would never reach it."""
    begun, stopped = threading.Event(), threading.Event()

    def learn(*arguments, **options):
        begun.set()
        try:
            return learn_atoms(*arguments, **options)
        except Stopped:
            stopped.set()
            raise

    monkeypatch.setattr(dictionary, "learn_atoms", learn)
    return SimpleNamespace(has_begun=begun.is_set, was_stopped=stopped.is_set)


def test_learning_viewing_saving_and_loading_a_dictionary(qtbot, viewer, dock, tmp_path, monkeypatch, learning):
    layer = viewer.add_image(training_scans(count=1)[0])
    widget = dock(SuperresWidget)
    widget.dictionary_section.expand()
    panel = widget.dictionary
    qtbot.wait(100)  # until the buttons are laid out
    press(qtbot, panel.learn)
    assert "Tick the layers" in panel.status.text()

    panel.layers.select([layer])
    press(qtbot, panel.learn)
    qtbot.waitUntil(learning.has_begun, timeout=PATIENCE_MS)
    press(qtbot, panel.stop)
    qtbot.waitUntil(learning.was_stopped, timeout=PATIENCE_MS)
    assert widget.options()["dictionary"] is None

    monkeypatch.setattr(dictionary, "learn_atoms", partial(learn_atoms, count=25, side=8, steps=10))
    press(qtbot, panel.learn)
    qtbot.waitUntil(panel.learn.isEnabled, timeout=PATIENCE_MS)
    learned = widget.job()[1].arrays["dictionary"]
    press(qtbot, panel.view)
    assert viewer.layers[-1].data.shape == (46, 46)

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "mine"), ""))
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(tmp_path / "mine.npz"), ""))
    press(qtbot, panel.save)
    np.testing.assert_array_equal(read_dictionary(tmp_path / "mine.npz"), learned)
    press(qtbot, panel.builtin)
    assert len(panel.atoms()) == 600
    press(qtbot, panel.load)
    np.testing.assert_array_equal(widget.options()["dictionary"], learned)


def test_closing_the_dock_stops_learning(qtbot, viewer, dock, learning):
    layer = viewer.add_image(training_scans(count=1)[0])
    widget = dock(SuperresWidget)
    widget.dictionary.layers.select([layer])
    widget.dictionary.learn.click()
    qtbot.waitUntil(learning.has_begun, timeout=PATIENCE_MS)
    viewer.window.remove_dock_widget(widget)
    qtbot.waitUntil(learning.was_stopped, timeout=PATIENCE_MS)


def test_super_resolution_takes_the_scan_that_was_despeckled_and_says_so(qtbot, viewer, dock):
    scan = viewer.add_image(retina_volume(scans=1, shape=(96, 120)).image.data[0])
    despeckled = run_to_end(qtbot, dock(DespeckleWidget))
    widget = dock(SuperresWidget)
    assert widget.input.layers == [scan]
    assert "the input is the original" in widget.input_note.text()
    widget.input.select([despeckled])
    assert "a despeckled scan has lost" in widget.input_warning.text()
