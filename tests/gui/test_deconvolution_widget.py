from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtWidgets import QApplication, QMenu, QMessageBox

import napari_sparse_recon as sr
from napari_sparse_recon.core.calibration import CalibratedImage, Optics
from napari_sparse_recon.engine.recipes.recipe import parse_recipe
from napari_sparse_recon.gui.deconvolution.beads import BeadsWidget
from napari_sparse_recon.gui.deconvolution.widget import DeconvolutionWidget, open_volume_sample
from napari_sparse_recon.gui.layers.reader import add_layers, sample_layers
from napari_sparse_recon.methods.deconvolution.saved_microscope import microscope_path
from napari_sparse_recon.samples.deconvolution import cytoskeleton
from napari_sparse_recon.samples.sample import Sample
from tests.contract import difference
from tests.gui.driving import PATIENCE_MS, press, run_to_end, wait_until_done
from tests.methods.deconvolution import microscope as sim
from tests.methods.deconvolution.scenes import error, gaussian, observe, specimen
from tests.methods.deconvolution.test_beads import PLACES, two_colours


def test_the_sample_runs_from_its_recorded_optics_and_shows_its_psf(qtbot, viewer, dock):
    widget = dock(DeconvolutionWidget)
    press(qtbot, widget.sample_buttons["cytoskeleton (2-D)"])
    source, result = viewer.layers[0], run_to_end(qtbot, widget)
    assert error(result.data, cytoskeleton().truth) < 0.75 * error(source.data, cytoskeleton().truth)
    assert tuple(result.scale) == tuple(source.scale)
    assert "Poisson noise" in widget.panel.status.text()
    press(qtbot, widget.psf_button)
    qtbot.waitUntil(lambda: "PSF" in viewer.layers, timeout=PATIENCE_MS)
    np.testing.assert_array_equal(viewer.layers["PSF"].data, widget.live.result.extras["psf"])


def test_missing_optics_are_asked_for(qtbot, viewer, dock):
    viewer.add_image(specimen(40, 40))
    widget = dock(DeconvolutionWidget)
    press(qtbot, widget.panel.run)
    assert "NA is needed" in widget.panel.status.text()


def test_a_psf_layer_with_channels_and_finer_pixels(qtbot, viewer, dock):
    sigmas, scene = (1.2, 1.9), specimen(70, 70)
    kernels = [np.pad(kernel, (25 - len(kernel)) // 2) for kernel in (gaussian(2 * s, 2 * s) for s in sigmas)]
    pairs = [observe(scene, np.pad(gaussian(s, s), 6 - int(np.ceil(3 * s)))) for s in sigmas]
    labels = {"axis_labels": ("c", "y", "x"), "units": ("pixel", "um", "um")}
    psf = viewer.add_image(np.stack(kernels), scale=(1, 0.05, 0.05), **labels)
    viewer.add_image(np.stack([image for _, image in pairs]), scale=(1, 0.1, 0.1), **labels)
    widget = dock(DeconvolutionWidget)
    widget.form.set_options({"psf_from": "image"})
    widget.form.pickers["psf"].select(psf)
    assert widget.options()["psf_pixel_size"] == pytest.approx(0.05)
    for found, (truth, image) in zip(run_to_end(qtbot, widget).data, pairs, strict=True):
        assert error(found, truth) < 0.8 * error(image, truth)
    assert "resampled" in widget.panel.status.text()

    widget.form.set_options({"pixel_size": None})
    assert widget.options()["psf_pixel_size"] is None
    widget.form.set_options({"pixel_size": 0.1})
    assert widget.options()["psf_pixel_size"] == pytest.approx(0.05)
    widget.recipes.use(parse_recipe(widget.live.result.recipe))
    assert widget.options()["psf_pixel_size"] == pytest.approx(0.05)


def test_the_volume_sample_is_a_calibrated_stack():
    ((data, arguments, _),) = open_volume_sample()
    assert (data.ndim, arguments["scale"]) == (3, (0.25, 0.1, 0.1))


def test_a_file_that_was_deconvolved_already_is_warned_of_before_the_run_and_in_its_result(qtbot, viewer, dock):
    image = CalibratedImage(observe(specimen(40, 40), gaussian(1.3, 1.3))[1], "YX", (1, 1), ("", ""))
    add_layers(viewer, sample_layers(Sample("cell", replace(image, optics=Optics(is_deconvolved=True)), image.data)))
    widget = dock(DeconvolutionWidget)
    widget.form.set_options({"psf_from": "gaussian", "fwhm": 3, "method": "richardson-lucy", "max_iter": 2})
    assert "deconvolved already" in widget.early_warning.text()
    run_to_end(qtbot, widget)
    assert "deconvolution.already_deconvolved" in [warning.code for warning in widget.live.result.warnings]
    assert widget.early_warning.isHidden()


def test_the_sampling_is_checked_before_run_and_the_haze_becomes_a_layer(qtbot, viewer, dock):
    viewer.add_image(observe(specimen(70, 70), gaussian(1.3, 1.3))[1])
    widget = dock(DeconvolutionWidget)
    assert widget.sampling.isHidden()
    widget.form.set_options({"na": 1.4, "wavelength": 0.52, "pixel_size": 6.5})
    assert "camera's pixel" in widget.early_warning.text()
    widget.form.set_options({"pixel_size": 0.065, "remove_haze": True})
    assert widget.early_warning.isHidden()
    assert "within the Nyquist limit" in widget.sampling.text()
    run_to_end(qtbot, widget)
    (haze,) = (layer for layer in viewer.layers if "haze" in layer.name)
    np.testing.assert_array_equal(haze.data, widget.live.result.extras["haze"])


def test_a_widefield_stack_streams_its_iterates_from_the_device_that_is_chosen(qtbot, viewer, dock):
    pytest.importorskip("torch")
    stack = sim.record(sim.nucleus, (16, 48, 48), sim.widefield(1.4, 16), photons=1000)[1]
    optics = {"na": 1.4, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "z_step": sim.Z_STEP}
    viewer.add_image(stack, axis_labels=tuple("zyx"))
    widget = dock(DeconvolutionWidget)
    widget.form.set_options(optics)
    widget.device.setCurrentIndex(widget.device.findText("PyTorch (torch-cpu)"))
    result = run_to_end(qtbot, widget)
    assert widget.live.run.progress.version > 2
    assert "torch-cpu" in widget.panel.status.text()
    assert difference(result.data, sr.deconvolve(stack, **optics).data) < 0.01
    widget.recipes.copy_as_python()
    assert "device='torch-cpu'" in QApplication.clipboard().text()


def test_a_missing_device_is_told_in_the_widget(qtbot, viewer, dock):
    viewer.add_image(specimen(40, 40))
    widget = dock(DeconvolutionWidget)
    widget.form.set_options({"psf_from": "gaussian", "fwhm": 3})
    widget.device.setEditText("cuda:99")
    press(qtbot, widget.panel.run)
    wait_until_done(qtbot, widget)
    assert "The device cuda:99" in widget.panel.status.text()


def test_colours_and_time_are_offered_only_to_an_input_that_has_them(viewer, dock):
    widget = dock(DeconvolutionWidget)
    for axes, offered in (("yx", set()), ("cyx", {"shift_x"}), ("tyx", {"neighbors", "correct_drift"})):
        viewer.layers.clear()
        viewer.add_image(np.ones((2, 9, 9)[-len(axes) :]), axis_labels=tuple(axes))
        assert widget.options().keys() & {"shift_x", "shift_z", "neighbors", "correct_drift", "vary_psf"} == offered


def test_a_saved_microscope_is_picked_and_its_recipe_and_python_repeat_the_run(qtbot, viewer, dock, monkeypatch):
    image = two_colours(PLACES)
    add_layers(viewer, sample_layers(Sample("<b>beads", image, image.data)))
    beads = dock(BeadsWidget)
    press(qtbot, beads.measure)
    beads.measuring.finish()
    beads.name.setText("A & B")
    press(qtbot, beads.save)
    before = microscope_path("A & B").stat().st_mtime_ns
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.No)
    press(qtbot, beads.save)
    assert microscope_path("A & B").stat().st_mtime_ns == before

    widget = dock(DeconvolutionWidget)
    line = widget.form.editors["saved_microscope"].widget.native
    line.actions()[0].trigger()
    line.findChild(QMenu).actions()[0].trigger()
    line.findChild(QMenu).close()
    assert line.text() == "A & B"
    widget.form.set_options({"psf_from": "saved", "method": "richardson-lucy", "max_iter": 3})
    run_to_end(qtbot, widget)
    expected = widget.live.result.data
    assert error(*(expected - 100)) < 0.15
    np.testing.assert_array_equal(sr.run_recipe(widget.live.result.recipe, image.data).data, expected)
    widget.recipes.copy_as_python()
    exec(QApplication.clipboard().text(), scope := {"viewer": viewer})
    np.testing.assert_array_equal(scope["result"].data, expected)
