from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_sparse_recon as sr
from napari_sparse_recon.engine.recipes.recipe import Recipe
from napari_sparse_recon.gui.demo import start_demo
from napari_sparse_recon.gui.layers.reader import add_layers, sample_layers
from napari_sparse_recon.gui.layers.source import full_data
from napari_sparse_recon.gui.phase.index_widget import IndexWidget
from napari_sparse_recon.gui.phase.widget import PhaseWidget
from napari_sparse_recon.gui.shell.docks import open_dock
from napari_sparse_recon.samples.phase import defocused_cell, yeast_in_depth
from tests.gui.driving import PATIENCE_MS, press, run_to_end, wait_until_done
from tests.methods.phase.simulation import OPTICS, bump, defocus, error_beside_a_tilt

STACK = np.random.default_rng(0).poisson(2e4 * defocus(np.exp(1j * bump()), [-2, 0, 2]))


def origins(widget):
    return {name: row.origin.text() for name, row in widget.form.rows.items() if row.origin}


def at_top(widget):
    return [name for name, row in widget.form.rows.items() if row.field.isVisible()]


def test_the_demo_streams_iterates_and_ends_at_the_true_phase(qtbot, viewer):
    widget = start_demo(viewer)
    seen = []
    viewer.layers.events.inserted.connect(lambda e: e.value.events.data.connect(lambda d: seen.append(d.value)))
    qtbot.waitUntil(lambda: widget.live is not None, timeout=PATIENCE_MS)
    wait_until_done(qtbot, widget)
    assert len({iterate.tobytes() for iterate in seen[:-1]}) >= 3
    assert error_beside_a_tilt(seen[-1], defocused_cell().truth) < 0.02
    assert np.std(seen[-1] - defocused_cell().truth) < 0.045
    assert at_top(widget) == ["input", "method", "wavelength", "pixel_size", "z_step", "na", "na_illumination"]
    assert (widget.live.display.shown.name, widget.live.display.shown.colorbar.visible) == ("phase (rad) · cell", True)


def test_the_facts_are_in_view_with_where_they_came_from(qtbot, viewer, dock):
    widget = dock(PhaseWidget)
    qtbot.waitUntil(widget.sample_buttons["cell through focus"].isVisible, timeout=PATIENCE_MS)
    viewer.add_image(STACK, scale=(2000, 200, 200), units="nm")
    assert origins(widget) == {
        "wavelength": "",
        "pixel_size": "layer",
        "z_step": "layer",
        "medium_index": "assumed",
        "na": "assumed",
        "na_illumination": "",
    }
    press(qtbot, widget.panel.run)
    assert widget.panel.status.text().startswith("Wavelength is needed")
    qtbot.keyClicks(widget.form.rows["wavelength"].field, "550 nm")
    assert np.abs(run_to_end(qtbot, widget).data - bump()).max() < 0.05
    assert (origins(widget)["wavelength"], origins(dock(PhaseWidget))["wavelength"]) == ("typed", "last used")
    widget.parent().raise_()

    widget.form.set_options({"z_step": 3})
    widget.axes.editingFinished.emit()
    viewer.layers[0].scale = (2000, 100, 100)
    assert (widget.options()["z_step"], widget.options()["pixel_size"]) == (3, pytest.approx(0.1))
    widget.recipes.use(Recipe(widget.method, None, {"wavelength": 0.6, "pixel_size": 0.3}, ()))
    assert (widget.options()["z_step"], widget.options()["pixel_size"]) == (pytest.approx(2), 0.3)
    assert "overrides what the layer records for Pixel size (µm)." in widget.panel.status.text()

    widget.input.select([viewer.add_image(STACK)])
    assert widget.options()["pixel_size"] is None
    widget.form.set_options({"z": [0, 1, 5]})
    widget.input.select([viewer.layers[0]])
    assert widget.options()["z"] is None
    widget.input.select([viewer.layers[-1]])
    assert widget.options()["z"] == [0, 1, 5]
    qtbot.keyClicks(widget.form.rows["z_step"].field, "4")
    assert widget.options()["z"] is None


def test_separate_layers_with_a_recipe_and_python_that_repeat_the_result(qtbot, viewer, dock, tmp_path, monkeypatch):
    planes = [viewer.add_image(plane, name=f'it\'s "plane" {index}') for index, plane in enumerate(STACK)]
    widget = dock(PhaseWidget)
    widget.input.select(planes)
    widget.form.set_options({"z": [-2, 0, 2], "method": "composite-tv", "mask": np.ones((96, 96), bool), **OPTICS})
    expected = run_to_end(qtbot, widget).data

    widget.recipes.copy_as_python()
    assert len(QApplication.clipboard().text()) < 1000
    exec(QApplication.clipboard().text(), namespace := {"viewer": viewer})
    np.testing.assert_array_equal(namespace["result"].data, expected)

    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(tmp_path / "r.json"), ""))
    widget.recipes.save()
    np.testing.assert_array_equal(sr.run_recipe(tmp_path / "r.json", STACK).data, expected)
    widget.form.set_options({}, reset=True)
    widget.recipes.load()
    np.testing.assert_array_equal(run_to_end(qtbot, widget).data, expected)


def test_a_time_series_keeps_its_time_axis_and_shows_on_every_plane(qtbot, viewer, dock):
    viewer.add_image(np.stack([STACK, np.ones_like(STACK)]), scale=(1, 2, 0.2, 0.2))
    widget = dock(PhaseWidget)
    widget.form.set_options({"wavelength": 0.55, "residual": True})
    result = run_to_end(qtbot, widget)
    assert result.data.shape == viewer.layers[-2].data.shape == (2, 3, 96, 96)
    np.testing.assert_allclose(full_data(result), [bump(), 0 * bump()], atol=0.05)


def test_the_index_of_the_sample_streams_and_goes_on_to_volume_and_mass(qtbot, viewer, dock):
    widget, sample, seen = dock(IndexWidget), yeast_in_depth(), []
    window = np.s_[:, :68, :72]  # one cell, of radius 2.6 µm
    add_layers(viewer, sample_layers(replace(sample, image=replace(sample.image, data=sample.image.data[window]))))
    viewer.layers.events.inserted.connect(lambda e: e.value.events.data.connect(lambda d: seen.append(d.value)))
    volume = run_to_end(qtbot, widget).data
    assert len({iterate.tobytes() for iterate in seen}) >= 2
    assert np.corrcoef(volume.ravel(), sample.truth[window].ravel())[0, 1] > 0.95
    press(qtbot, widget.next.segment)
    segment = open_dock(viewer, "Segment")
    assert (segment.options()["is_index"], segment.options()["spacing"]) == (True, pytest.approx([0.4, 0.15, 0.15]))
