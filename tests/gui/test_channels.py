"""Images with several channels, from a file to a saved composite."""

import dask.array
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers._layer_actions import _split_stack
from qtpy.QtWidgets import QApplication, QFileDialog
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.gui.deconvolution.widget import DeconvolutionWidget
from napari_sparse_recon.gui.layers.contrast import FittedContrast
from napari_sparse_recon.gui.layers.lineage import images_among
from napari_sparse_recon.gui.layers.source import source_of
from napari_sparse_recon.gui.shell.docks import open_dock
from tests.gui.driving import (
    PATIENCE_MS,
    ToyWidget,
    choose_from_menu,
    headings,
    press,
    run_to_end,
    settle,
    wait_until_done,
)
from tests.methods.deconvolution.scenes import gaussian, observe, specimen

CHANNELS = np.stack([gain * observe(specimen(70, 70, seed=gain), gaussian(1.3, 1.3))[1] for gain in (1, 4, 20)])
CHANNELS = CHANNELS.astype(np.float32)
SMOOTHED = ndimage.uniform_filter(CHANNELS, (1, 3, 3))


@pytest.fixture
def file(tmp_path):
    tables = [np.outer(colour, np.arange(256)).astype(np.uint8) for colour in ((0, 1, 1), (1, 0, 1), (1, 1, 0))]
    metadata = {"axes": "CYX", "unit": "um", "mode": "composite", "LUTs": tables}
    tifffile.imwrite(tmp_path / "cells.tif", CHANNELS, imagej=True, resolution=(12.5, 12.5), metadata=metadata)
    return tmp_path / "cells.tif"


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


def test_from_a_file_to_a_saved_composite_in_at_most_eight_clicks(qtbot, viewer, file, monkeypatch):
    clicks = []

    def click(button):
        clicks.append(button.text())
        press(qtbot, button)

    def accept_the_suggested_name(_parent, _title, suggestion, _kinds):
        clicks.append("the dialog's Save")
        return suggestion, ""

    monkeypatch.setattr(QFileDialog, "getSaveFileName", accept_the_suggested_name)
    sources = viewer.open(file, plugin="napari-sparse-recon")
    clicks += (path := ["Layers", "Filter", "Deconvolution"])
    choose_from_menu(viewer, *path)
    (widget,) = viewer.window.dock_widgets.values()
    qtbot.waitUntil(widget.isVisible, timeout=PATIENCE_MS)
    qtbot.keyClicks(widget.form.rows["na"].field, "1.2")
    qtbot.keyClicks(widget.form.rows["wavelength"].field, "460 520 600 nm")
    click(widget.panel.run)
    wait_until_done(qtbot, widget)

    results = viewer.layers[3:]
    assert visible(viewer) == [f"{colour} deconvolved · cells" for colour in ("cyan", "magenta", "yellow")]
    expected = sr.deconvolve(CHANNELS, axes="CYX", na=1.2, wavelength=[0.46, 0.52, 0.6], pixel_size=0.08).data
    for source, result, channel in zip(sources, results, expected, strict=True):
        np.testing.assert_allclose(result.data, channel, rtol=1e-4)
        assert (result.colormap, result.blending) == (source.colormap, "additive")
        assert result.contrast_limits[1] == pytest.approx(channel.max(), rel=0.1)
    assert widget.input.layers == sources

    viewer.reset_view()
    after = viewer.screenshot(flash=False)
    click(widget.next.before_after)
    assert visible(viewer)[:3] == [layer.name for layer in sources]
    curtain, middle = viewer.screenshot(flash=False), after.shape[1] // 2
    np.testing.assert_allclose(curtain[60:, middle + 20 :], after[60:, middle + 20 :], atol=2)
    assert np.abs(curtain[60:, : middle - 20] - after[60:, : middle - 20].astype(int)).max() > 20

    click(widget.next.save)
    qtbot.waitUntil(lambda: not widget.next.saving.busy, timeout=PATIENCE_MS)
    saved = sr.read_image(file.with_name("cells_deconvolved.ome.tif"))
    np.testing.assert_allclose(saved.data, expected, rtol=1e-4)
    assert [channel.colour for channel in saved.channels] == ["#00ffff", "#ff00ff", "#ffff00"]
    assert (saved.axes, saved.scale[1:], saved.recipe["function"]) == ("CYX", (0.08, 0.08), "deconvolve")
    assert len(clicks) <= 8

    choose_from_menu(viewer, "Layers", "Visualize", "Before and after")
    assert (visible(viewer), widget.next.before_after.isChecked()) == ([layer.name for layer in results], False)
    viewer.layers.selection.active = results[1]
    choose_from_menu(viewer, "Layers", "Visualize", "Before and after")
    assert widget.next.before_after.isChecked()
    viewer.layers.remove("curtain edge")
    qtbot.waitUntil(lambda: len(viewer.layers) == 6, timeout=PATIENCE_MS)

    widget.recipes.copy_as_python()
    exec(QApplication.clipboard().text(), namespace := {"viewer": viewer})
    np.testing.assert_allclose(namespace["result"].data, expected, rtol=1e-4)
    press(qtbot, widget.next.batch)
    batch = open_dock(viewer, "Batch")
    press(qtbot, batch.run)
    qtbot.waitUntil(lambda: not batch.running, timeout=PATIENCE_MS)
    assert sr.read_image(batch.batch.items[0].output).channels[1].colour == "#ff00ff"


def split_stack(viewer, file):
    (whole,) = viewer.open(file, plugin="napari")
    images_among(viewer.layers)  # as any open widget does
    viewer.layers.selection.active = whole
    _split_stack(viewer.layers)


SPLITS = {
    "Split Stack": (split_stack, 0.08),
    "channel_axis of a file": (lambda viewer, file: viewer.open(file, plugin="napari", channel_axis=0), 0.08),
    "channel_axis of an array": (lambda viewer, _: viewer.add_image(CHANNELS.T, channel_axis=2), None),
    "channel_axis of a lazy one": (
        lambda viewer, _: viewer.add_image(dask.array.array(CHANNELS), channel_axis=0),
        None,
    ),
}


@pytest.mark.parametrize("how", SPLITS)
def test_layers_that_napari_split_are_one_image(qapp, file, how):
    viewer, (split, pixel) = ViewerModel(), SPLITS[how]
    viewer.add_image(CHANNELS[0].copy(), name="unrelated", blending="additive")
    split(viewer, file)
    alone, channels = images_among(viewer.layers)
    assert (alone, channels) == (viewer.layers[:1][:], list(viewer.layers[1:]))
    source = source_of(channels, "CYX")
    assert source.image.calibration.spacing.get("X") == pixel
    assert source.channel_names == ["cyan", "magenta", "yellow"]


def test_slices_of_one_array_that_are_not_mixed_and_a_file_opened_twice_stay_apart(file):
    viewer = ViewerModel()
    for channel in CHANNELS:
        viewer.add_image(channel)
    for _ in range(2):
        viewer.open(file, plugin="napari-sparse-recon")
    assert [len(image) for image in images_among(viewer.layers)] == [1, 1, 1, 3, 3]


def test_the_input_follows_the_selection_and_some_channels_may_be_left_out(qtbot, viewer, dock, file):
    widget, other = dock(ToyWidget), viewer.add_image(CHANNELS[0], name="other", visible=False)
    cyan, magenta, yellow = viewer.open(file, plugin="napari-sparse-recon")
    assert widget.input.layers == [cyan, magenta, yellow]
    viewer.layers.selection.active = other
    assert widget.input.layers == [other]
    viewer.layers.selection = {cyan, yellow}
    run_to_end(qtbot, widget)
    assert visible(viewer) == [magenta.name, "cyan result · cells", "yellow result · cells"]
    np.testing.assert_allclose(viewer.layers[-1].data, SMOOTHED[2], rtol=1e-4)
    first = viewer.layers[-2:]
    widget.strength.value = 2
    run_to_end(qtbot, widget)
    assert visible(viewer) == [magenta.name, "×2 cyan result · cells", "×2 yellow result · cells"]
    viewer.layers.selection.active = other
    viewer.layers.selection.active = first[0]
    assert widget.input.layers == [cyan, magenta, yellow]
    viewer.layers.remove("×2 cyan result · cells")
    assert cyan.visible


def test_a_results_contrast_holds_the_one_plane_that_is_in_focus():
    viewer, stack = ViewerModel(), np.random.default_rng(0).random((11, 200, 200))
    stack[5] *= 10
    layer = viewer.add_image(stack)
    viewer.dims.set_current_step(0, 5)
    FittedContrast(viewer, layer, (), None, is_signed=False).fit()
    assert 9 < layer.contrast_limits[1] < 10


def test_channels_on_a_slider_each_get_their_own_contrast_and_rgb_stays_rgb(qtbot, viewer, dock):
    viewer.add_image(CHANNELS, axis_labels=tuple("cyx"), rgb=False)
    widget = dock(ToyWidget)
    result = run_to_end(qtbot, widget)
    for channel in (0, 2):
        viewer.dims.set_point(0, channel)
        assert result.contrast_limits[1] == pytest.approx(SMOOTHED[channel].max(), rel=0.05)
    result.contrast_limits = mine = [SMOOTHED[2].min(), SMOOTHED[2].mean()]
    for channel in (1, 2):
        viewer.dims.set_point(0, channel)
    assert result.contrast_limits == pytest.approx(mine)

    viewer.layers.clear()
    viewer.add_image(np.full((40, 50, 4), (200, 30, 90, 255), np.uint8), rgb=True)
    result = run_to_end(qtbot, widget)
    assert (result.rgb, result.data.shape, viewer.dims.ndim) == (True, (40, 50, 3), 2)
    viewer.layers[0].visible = False
    viewer.reset_view()
    picture = viewer.screenshot(flash=False)
    assert picture[len(picture) // 2, picture.shape[1] // 2, :3] == pytest.approx((200, 30, 90), abs=2)


def test_a_psf_file_with_channels_goes_with_the_channels_and_they_are_compared_as_composites(qtbot, viewer, dock, file):
    kernels = np.stack([np.pad(gaussian(width, width), 6 - int(np.ceil(3 * width))) for width in (1.0, 1.3, 1.6)])
    tifffile.imwrite(psf_file := file.with_name("psf.tif"), np.float32(kernels), imagej=True, metadata={"axes": "CYX"})
    widget, sources = dock(DeconvolutionWidget), viewer.open(file, plugin="napari-sparse-recon")
    psfs = viewer.open(psf_file, plugin="napari-sparse-recon")
    widget.form.set_options({"psf_from": "image", "max_iter": 2})
    widget.form.pickers["psf"].select(psfs[1])
    assert widget.input.layers == sources
    np.testing.assert_allclose(widget.job()[1].arrays["psf"], kernels, rtol=1e-6)

    order = list(viewer.layers)
    press(qtbot, widget.next.compare)
    compare = open_dock(viewer, "Compare")
    compare.setup.task.widget.form.set_options({"max_iter": None})
    compare.setup.task.ticks.tick(("hdtv", "tikhonov"))
    press(qtbot, compare.start)
    settle(qtbot, compare)
    grid = viewer.canvas.grid
    views = [{viewer.layers[index].colormap.name for index in found} for _, found in grid.iter_viewboxes(viewer.layers)]
    assert list(filter(None, views)) == [{"cyan", "magenta", "yellow"}] * 3
    compare.inspector.channel.activated.emit(1)
    rows, table = settle(qtbot, compare), compare.inspector.table
    assert headings(table) == ["Name", "Misfit↓", "Edges↑", "Grain↓", "Time"]
    assert rows["hdtv"]["Sharpness"] > rows["input"]["Sharpness"]
    assert rows["hdtv"]["Misfit"] == 1
    assert table.horizontalScrollBar().maximum() == 0
    press(qtbot, compare.back)
    assert list(viewer.layers) == order
