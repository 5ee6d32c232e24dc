import base64
import csv
import io
from dataclasses import replace
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog
from scipy import ndimage
from skimage import metrics
from skimage.measure import block_reduce

import napari_sparse_recon as sr
from napari_sparse_recon.core.messages import as_remark
from napari_sparse_recon.gui.compare.widget import CompareWidget
from napari_sparse_recon.gui.despeckle.widget import DespeckleWidget
from napari_sparse_recon.gui.layers.record import layer_arguments, record_of
from napari_sparse_recon.gui.shell.docks import open_dock
from napari_sparse_recon.samples.flow import piv_vortices
from napari_sparse_recon.samples.phase import defocused_cell
from napari_sparse_recon.samples.retina import retina_volume
from tests.gui.driving import PATIENCE_MS, headings, press, run_to_end, settle

RAMP = np.add.outer(np.arange(40.0), 2 * np.arange(48.0)).astype(np.float32)
NOISE = np.random.default_rng(0).normal(size=RAMP.shape).astype(np.float32)


def compare_existing(qtbot, dock, layers):
    compare = dock(CompareWidget)
    compare.setup.existing.select(layers)
    press(qtbot, compare.start)
    settle(qtbot, compare)
    return compare


def export(qtbot, monkeypatch, button, path):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
    press(qtbot, button)
    return path


def state(viewer):
    layers = [(layer, layer.visible, list(layer.contrast_limits), layer.colormap.name) for layer in viewer.layers]
    overlays = [layer.name_overlay.visible for layer in viewer.layers]
    return layers, overlays, viewer.canvas.grid.model_dump(), viewer.scene.camera.zoom, viewer.layers.selection.active


def binned(sample):
    """The sample with pixels four times as wide, which is solved in a fraction of the time."""
    stack, truth = block_reduce(sample.image.data, (1, 4, 4), np.mean), block_reduce(sample.truth, 4, np.mean)
    return replace(sample, image=replace(sample.image, data=stack, scale=(2, 0.428, 0.428)), truth=truth)


def test_from_the_sample_to_exported_files_and_back(qtbot, viewer, tmp_path, monkeypatch):
    phase, sample = open_dock(viewer, "Phase retrieval"), binned(defocused_cell())
    viewer.add_image(sample.image.data, **layer_arguments(sample.image, sample.name))
    truth = viewer.add_image(sample.truth, scale=(428, 428), units="nm", visible=False)
    phase.strength.value = 2
    phase.form.set_options(optics := {"na_illumination": 0, "offset": 0, "focus": 6})  # so that no run need fit them
    press(qtbot, phase.next.compare)
    compare = open_dock(viewer, "Compare")
    assert compare.setup.task.strengths() == [2]
    compare.setup.task.ticks.tick(("composite-tv", "tie-tikhonov"))
    compare.setup.task.sweep.setText("1 4")
    before = state(viewer)
    press(qtbot, compare.start)
    assert viewer.canvas.grid.actual_shape(viewer.layers) in ((2, 3), (3, 2))
    compare.inspector.reference.select(truth)
    rows = settle(qtbot, compare)

    assert list(rows) == ["composite-tv", "composite-tv ×4", "tie-tikhonov", "tie-tikhonov ×4"]
    options = {"z_step": 2, "wavelength": 0.55, "pixel_size": 0.428, "method": "tie-tikhonov", "strength": 4}
    expected, peak = sr.retrieve_phase(sample.image.data, na=0.8, **options, **optics).data, np.ptp(sample.truth)
    row = rows["tie-tikhonov ×4"]
    assert row["PSNR (dB)"] == pytest.approx(metrics.peak_signal_noise_ratio(sample.truth, expected, data_range=peak))
    assert row["SSIM"] == pytest.approx(
        metrics.structural_similarity(sample.truth, expected, data_range=peak), abs=1e-4
    )
    assert row["Regressed SNR (dB)"] > row["Ref. SNR (dB)"]
    assert (row["Iterations"], row["Residual RMS"] > 0) == (1, True)
    viewer.layers["composite-tv"].contrast_limits = (0, 1)
    assert viewer.layers["tie-tikhonov"].contrast_limits == [0, 1]

    table = compare.inspector.table
    assert headings(table) == ["Name", "Misfit↓", "Fit SNR↑", "SSIM↑", "Time"]
    table.sortItems(3, Qt.SortOrder.DescendingOrder)
    with export(qtbot, monkeypatch, compare.csv, tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        exported = [float(line["SSIM"]) for line in csv.DictReader(file)]
    assert exported == sorted((row["SSIM"] for row in rows.values()), reverse=True)
    with Image.open(export(qtbot, monkeypatch, compare.png, tmp_path / "p.png")) as picture:
        assert min(picture.size) > 700
        assert len(picture.getcolors(10**6)) > 256

    table.selectRow([row["Name"] for row in table.rows()].index("tie-tikhonov ×4"))
    press(qtbot, compare.use)
    press(qtbot, compare.back)
    assert state(viewer) == before
    np.testing.assert_array_equal(run_to_end(qtbot, phase).data, expected)


def test_layers_on_different_grids_are_compared_in_world_coordinates(qtbot, viewer, dock):
    truth = viewer.add_image(RAMP, name="truth")
    coarse = viewer.add_image(
        RAMP[8:, 8:].reshape(8, 4, 10, 4).mean((1, 3)), name="coarse", scale=(4, 4), translate=(9.5, 9.5)
    )
    patch = viewer.add_image(RAMP[12:30, 10:40] + 1, name="patch", translate=(12, 10))
    compare = compare_existing(qtbot, dock, [coarse, patch])
    compare.inspector.reference.select(truth)
    rows = settle(qtbot, compare)
    assert rows["patch"]["PSNR (dB)"] == pytest.approx(20 * np.log10(np.ptp(patch.data)))
    assert rows["coarse"]["PSNR (dB)"] > 100

    compare.inspector.view.setCurrentText("Difference")
    settle(qtbot, compare)
    np.testing.assert_allclose(viewer.layers[-1].data, np.full((18, 30), -1), atol=1e-4)
    np.testing.assert_allclose(viewer.layers[-1].data_to_world((0, 0)), (12, 10))


def test_curtain_and_profile(qtbot, viewer, dock):
    layers = [viewer.add_image(RAMP + offset, scale=(2, 2), translate=(0, 6)) for offset in (0, 5)]
    before = state(viewer)
    compare = compare_existing(qtbot, dock, layers)
    compare.inspector.view.setCurrentText("Curtain")
    curtain, event = viewer.layers.selection.active, SimpleNamespace(type="mouse_press", position=(0, 0))
    next(drag := curtain.mouse_drag_callbacks[-1](curtain, event))
    event.type, event.position = "mouse_move", (0, 25)
    next(drag)
    np.testing.assert_array_equal(curtain.data, RAMP[:, 10:] + 5)
    np.testing.assert_allclose(curtain.data_to_world((0, 0)), layers[1].data_to_world((0, 10)))
    edge = viewer.layers["curtain edge"]
    assert edge.visible
    np.testing.assert_allclose(edge.data, [[(-0.5, 9.5), (40, 0)]])

    viewer.scene.camera.zoom *= 8
    compare.inspector.view.setCurrentText("Line profile")
    assert np.ptp(viewer.layers["profile"].data[0][:, 1]) < 24
    viewer.layers["profile"].data = [np.array([[10, 0], [10, 30]])]
    for curve, offset in zip(compare.inspector.plot.listDataItems(), (0, 5), strict=True):
        distance, values = curve.getData()
        np.testing.assert_allclose(values, 10 + distance + offset, atol=1e-3)
    compare.parent().destroyOnClose()
    assert state(viewer)[:3] == before[:3]


def test_drawn_regions_and_names_that_stay_text(qtbot, viewer, dock, tmp_path, monkeypatch):
    step = np.where(np.arange(48) < 24, 10, 50) + NOISE
    layers = [viewer.add_image(step, name="=1+1"), viewer.add_image(2 * step, name="<b>bold</b>")]
    boxes = viewer.add_shapes([[[4.5, 29.5], [30.5, 40.5]], [[4.5, 1.5], [30.5, 12.5]]], shape_type="rectangle")
    compare = compare_existing(qtbot, dock, layers)
    compare.inspector.regions.select(boxes)
    row, signal, background = settle(qtbot, compare)["=1+1"], step[5:31, 30:41], step[5:31, 2:13]
    assert row["CNR"] == pytest.approx(signal.mean() / signal.std(), rel=1e-4)
    assert row["Contrast"] == pytest.approx((signal.mean() - background.mean()) / (signal.mean() + background.mean()))
    assert compare.inspector.table.item(1, 0).text() == "<b>bold</b>"
    lines = export(qtbot, monkeypatch, compare.csv, tmp_path / "t.csv").read_text("utf-8-sig").splitlines()
    assert [line.split(",")[0] for line in lines] == ["Name", "'=1+1", "<b>bold</b>"]


def test_the_panel_keeps_colours_and_pixels_and_has_the_reference_in_each_format(
    qtbot, viewer, dock, tmp_path, monkeypatch
):
    grain, size = np.random.default_rng(0).integers(0, 256, (3, 40, 700), np.uint8), {"scale": (3, 2)}
    truth = viewer.add_image(grain[0], name="a <b> & c", **size)
    layers = [
        viewer.add_image(np.full((10, 175, 3), (200, 30, 0), np.uint8), rgb=True, scale=(12, 8), translate=(4.5, 3)),
        viewer.add_image(grain[1], **size),
    ]
    compare = compare_existing(qtbot, dock, layers)
    compare.inspector.reference.select(truth)
    viewer.scene.camera.zoom /= 4
    with Image.open(export(qtbot, monkeypatch, compare.png, tmp_path / "p.png")) as picture:
        assert picture.getpixel((100, 50)) == (200, 30, 0)
        np.testing.assert_array_equal(np.asarray(picture)[26, 712:1412, 0], grain[1, 0])

    drawing = ElementTree.parse(export(qtbot, monkeypatch, compare.png, tmp_path / "p.svg"))
    images = drawing.findall(".//{*}image")
    for image, expected in zip(images[1:], (grain[1], grain[0]), strict=True):
        stored = base64.b64decode(image.get("{http://www.w3.org/1999/xlink}href").partition(",")[2])
        np.testing.assert_array_equal(np.asarray(Image.open(io.BytesIO(stored)))[..., 0], expected)
        assert (image.get("width"), image.get("height")) == ("700", "60")
    assert "reference: a <b> & c" in [text.text for text in drawing.findall(".//{*}text")]
    document = export(qtbot, monkeypatch, compare.png, tmp_path / "p.pdf").read_bytes()
    assert document.startswith(b"%PDF")
    assert (document.count(b"/Width 700\n/Height 40"), b"DCTDecode" in document) == (3, False)

    before = (tmp_path / "p.png").stat().st_mtime_ns
    export(qtbot, monkeypatch, compare.png, tmp_path / "p")
    assert ("already exists" in compare.status.text(), (tmp_path / "p.png").stat().st_mtime_ns) == (True, before)


def test_flow_is_judged_by_vector_error_and_divergence(qtbot, viewer):
    flow = open_dock(viewer, "Flow")
    flow.open_sample("vortex street (PIV)")
    source, truth = flow.input.layers[0], piv_vortices().truth
    reference = viewer.add_image(truth, scale=source.scale, translate=source.translate, units=source.units, rgb=False)
    viewer.layers.selection.active = source
    press(qtbot, flow.next.compare)
    compare = open_dock(viewer, "Compare")
    compare.setup.task.ticks.tick(("incompressible",))
    press(qtbot, compare.start)
    compare.inspector.reference.select(reference)
    noisy, clean = settle(qtbot, compare).values()
    inside = truth.any(0)
    difference = (compare.series.entries[0].measured.data - truth)[:, inside]
    assert clean["Vector error"] == pytest.approx(np.sqrt(np.sum(difference**2) / inside.sum()), rel=1e-3)
    assert clean["Vector error"] < noisy["Vector error"] / 2
    assert clean["RMS divergence"] < noisy["RMS divergence"] / 2


def test_leaving_mid_run_stops_it_and_a_kept_layer_stays(qtbot, viewer, dock):
    phase = open_dock(viewer, "Phase retrieval")
    phase.open_sample("cell through focus")
    phase.form.set_options({"tol": 0, "max_iter": 10**6, "method": "tie-tikhonov"})
    compare = dock(CompareWidget)
    compare.take_from(phase)
    compare.setup.task.ticks.tick(("composite-tikhonov", "tie-tv", "tie-tikhonov"))
    press(qtbot, compare.start)
    qtbot.waitUntil(lambda: compare.series.position == 1, timeout=PATIENCE_MS)
    background = compare.series.live.background
    compare.inspector.table.selectRow(0)
    press(qtbot, compare.keep)
    press(qtbot, compare.back)
    assert [layer.name for layer in viewer.layers] == ["cell", "composite-tikhonov"]
    assert background.wait(60)

    compare.setup.task.ticks.tick(("tie-tikhonov",))
    press(qtbot, compare.start)
    viewer.layers.remove("tie-tikhonov")
    settle(qtbot, compare)
    compare.inspector.view.setCurrentText("Line profile")
    assert len(compare.inspector.plot.listDataItems()) == 1


def test_a_result_that_moves_the_anatomy_has_the_worst_misfit_and_warnings_are_shown(qtbot, viewer, dock):
    scan = viewer.add_image(retina_volume(scans=1, shape=(128, 160)).image.data[0], name="scan")
    despeckle = dock(DespeckleWidget)
    honest, bent = (run_to_end(qtbot, despeckle) for _ in range(2))
    bent.data = ndimage.gaussian_filter(np.roll(bent.data, 4, axis=0), 1)
    record_of(bent).warnings = (as_remark("It is bent."),)
    compare = compare_existing(qtbot, dock, [scan, honest, bent])
    rows, table = settle(qtbot, compare), compare.inspector.table
    assert headings(table) == ["Name", "Misfit↓", "CNR↑", "Edges↑"]
    assert rows[bent.name]["Misfit"] > 1.5 * rows[honest.name]["Misfit"]
    assert (table.item(2, 0).text()[0], compare.inspector.warnings.text()) == ("⚠", f"{bent.name}: It is bent.")
    compare.inspector.all_figures.click()
    assert "SNR↑" in headings(table)
