import csv
from types import SimpleNamespace

import numpy as np
import pytest
from napari.layers import Points
from napari.utils import interactions
from napari.utils._proxies import ReadOnlyWrapper
from napari.utils.colormaps import ensure_colormap
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog
from skimage.color import rgb2lab

from napari_sparse_recon.gui.layers.writer import image_of
from napari_sparse_recon.gui.phase.widget import PhaseWidget
from napari_sparse_recon.gui.segment.labels import outline_colours
from napari_sparse_recon.gui.segment.widget import SegmentWidget
from napari_sparse_recon.gui.shell.docks import open_dock
from napari_sparse_recon.samples.cells import PIXEL, PLANES, WAVELENGTH, defocus_stack, simulate_cells
from napari_sparse_recon.samples.retina import retina_volume, simulate_retina
from tests.gui.driving import PATIENCE_MS, press, run_to_end
from tests.io.vendor_files import write_vol


@pytest.fixture
def export(qtbot, tmp_path, monkeypatch):
    def rows_saved_by(button):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "saved.csv"), ""))
        press(qtbot, button)
        with (tmp_path / "saved.csv").open(encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))

    return rows_saved_by


def test_from_the_sample_to_a_sorted_csv(qtbot, viewer, dock, export):
    widget = dock(SegmentWidget)
    press(qtbot, widget.sample_buttons["cells (phase)"])
    layer = run_to_end(qtbot, widget)
    assert "40 cells" in widget.panel.status.text()
    assert (tuple(layer.scale), layer.units) == ((PIXEL, PIXEL), viewer.layers[0].units)
    area = layer.features.set_index("index")["area (µm²)"]
    assert area[7] == pytest.approx(np.sum(layer.data == 7) * PIXEL**2)
    widget.table.sortByColumn(1, Qt.SortOrder.DescendingOrder)
    rows = export(widget.export_table)
    assert int(rows[0]["label"]) == area.idxmax()
    assert sum(float(row["dry mass (pg)"]) for row in rows) == pytest.approx(simulate_cells().dry_mass.sum(), rel=0.05)
    widget.table.clicked.emit(widget.table.model().index(0, 0))
    assert layer.get_value(viewer.scene.camera.center[-2:], world=True) == layer.selected_label == area.idxmax()


def test_a_phase_result_is_known_as_one_and_takes_seeds_from_points(qtbot, viewer, dock):
    cells, phase = simulate_cells(count=3, side=128), dock(PhaseWidget)
    viewer.add_image(defocus_stack(cells))
    phase.form.set_options({"z": PLANES, "wavelength": WAVELENGTH, "pixel_size": PIXEL, "na": 0.5})
    run_to_end(qtbot, phase)
    press(qtbot, phase.next.segment)
    widget = open_dock(viewer, "Segment")
    masses = run_to_end(qtbot, widget).features["dry mass (pg)"]
    assert sorted(masses) == pytest.approx(sorted(cells.dry_mass), rel=0.05)
    centre = np.argwhere(cells.labels == 1).mean(0)
    points = viewer.add_points((centre + np.array([[0, -6], [0, 6]])) / 2, scale=(2, 2))
    widget.form.pickers["seeds"].select(points)
    assert run_to_end(qtbot, widget).data.max() == 4


def test_chan_vese_previews_at_the_strength_of_the_slider(qtbot, viewer, dock):
    viewer.add_image(np.arange(80) // 20 + np.random.default_rng(0).normal(0, 0.6, (60, 80)))
    widget = dock(SegmentWidget)
    widget.form.set_options({"method": "chan-vese"})
    borders = []
    for widget.strength.value in (0.1, 1):
        borders.append(np.count_nonzero(np.diff(run_to_end(qtbot, widget, "preview").data)))
    assert borders[0] > 3 * borders[1]


def two_cells(frames=()):
    y, x = np.indices((60, 110))
    discs = (np.hypot(y - 30, x - 25) < 12) | (np.hypot(y - 30, x - 80) < 9)
    return discs + np.random.default_rng(0).normal(0, 0.02, (*frames, *y.shape))


def test_erasing_painting_merging_and_undo_reach_the_table_and_the_file(qtbot, viewer, dock, export):
    viewer.add_image(two_cells())
    widget = dock(SegmentWidget)
    layer = run_to_end(qtbot, widget)
    large, small = layer.data[30, [25, 80]]
    areas = {int(row["label"]): float(row["area (px²)"]) for row in export(widget.export_table)}

    layer.fill((30, 80), 0)
    qtbot.waitUntil(
        lambda: widget.table.rows["label"].tolist() == layer.features["label"].tolist() == [large], timeout=PATIENCE_MS
    )
    assert widget.panel.status.text() == "1 cell."
    assert [int(row["label"]) for row in export(widget.export_table)] == [large]
    layer.undo()
    qtbot.waitUntil(lambda: len(widget.table.rows) == 2, timeout=PATIENCE_MS)

    layer.fill((30, 80), large)
    layer.data[:3, :4] = 9  # as a script would, with no event
    rows = export(widget.export_table)
    assert [(int(row["label"]), float(row["area (px²)"]), row["cut"]) for row in rows] == [
        (large, areas[large] + areas[small], "False"),
        (9, 12, "True"),
    ]
    assert widget.table.height() > 200


def test_a_doubtful_cell_is_marked_on_the_image_with_its_reason_until_it_is_corrected(qtbot, viewer, dock, export):
    y, x = np.indices((50, 200))
    cells = 1.0 * (np.hypot(y - 25, x % 50 - 25) < 12) + (np.hypot(y - 25, x - 80) < 7)  # a fifth lies over the second
    viewer.add_image(cells, scale=(2, 2), translate=(100, 30), units="µm")
    widget = dock(SegmentWidget)
    layer = run_to_end(qtbot, widget)
    marks, model = widget.results.marks.layer, widget.table.model()
    np.testing.assert_allclose([marks.data_to_world(point) for point in marks.data], [(150, 180)], atol=2)
    assert viewer.layers.selection.active is layer
    assert widget.form.pickers["seeds"].findText(marks.name) < 0
    row = widget.table.rows["label"].tolist().index(layer.data[25, 75])
    assert model.index(row, widget.table.rows.dtype.names.index("doubtful")).data() == "uneven"
    assert "one over the other" in model.index(row, 0).data(Qt.ItemDataRole.ToolTipRole)
    assert export(widget.export_table)[row]["doubt"] == "6"

    layer.fill((25, 75), 0)
    qtbot.waitUntil(lambda: not len(marks.data), timeout=PATIENCE_MS)
    layer.undo()
    qtbot.waitUntil(lambda: len(marks.data) == 1, timeout=PATIENCE_MS)
    layer = run_to_end(qtbot, widget)
    assert [each for each in viewer.layers if isinstance(each, Points)] == [widget.results.marks.layer]
    viewer.layers.remove(layer)
    qtbot.waitUntil(lambda: not any(isinstance(each, Points) for each in viewer.layers), timeout=PATIENCE_MS)


def test_marks_follow_the_frame_and_the_slice_on_screen(qtbot, viewer, dock):
    z, y, x = np.indices((40, 30, 160))
    balls = (x // 32 + 1) * (np.sqrt((z - 12) ** 2 + (y - 15) ** 2 + (x % 32 - 16) ** 2) < 9)
    image = np.stack([(balls > 0) * (1.0 + ((balls == odd) & (y > 16))) for odd in (2, 4)])
    viewer.add_image(image, axis_labels=("t", "z", "y", "x"))
    viewer.add_labels(np.stack([balls, balls]))
    widget = dock(SegmentWidget)
    press(qtbot, widget.choice.measure)
    widget.results.watch.catch_up()
    for (time, plane), expected in {(1, 12): [(1, 12, 15, 112)], (0, 17): [(0, 17, 15, 48)], (0, 30): []}.items():
        viewer.dims.set_current_step((0, 1), (time, plane))
        marks = widget.results.marks.layer
        np.testing.assert_allclose(marks.data, np.reshape(expected, (-1, 4)), atol=0.01)
    viewer.dims.set_current_step(2, 18)
    viewer.dims.order = (0, 2, 1, 3)
    np.testing.assert_allclose(marks.data, [(0, 12, 18, 48)], atol=0.01)


def test_labels_from_elsewhere_are_measured_in_every_frame_and_channel(qtbot, viewer, dock, export):
    labels = np.zeros((2, 20, 30), np.uint16)
    labels[0, 5:9, 5:10], labels[1, 8:10, 8:10] = 4, 7
    channels = np.stack([0.1 + 2.0 * (labels > 0), np.full(labels.shape, 5.0)])
    phase, _ = viewer.add_image(channels, channel_axis=0, name=["phase", "=GFP"], axis_labels=("t", "y", "x"))
    layer = viewer.add_labels(labels, features={"index": [4], "score": [0.9]})
    widget = dock(SegmentWidget)
    widget.input.select([phase])
    widget.form.set_options({"spacing": 0.5, "wavelength": 0.6})
    press(qtbot, widget.choice.measure)
    first, second = export(widget.export_table)
    assert (first["T"], first["label"], second["T"], second["label"]) == ("0", "4", "1", "7")
    assert float(first["dry mass (pg)"]) == pytest.approx(20 * 0.25 * 2 * 0.6 / (2 * np.pi * 0.19))
    assert (float(second["mean =GFP"]), float(second["sum =GFP"])) == (5, 20)
    assert "score" in layer.features
    widget.table.clicked.emit(widget.table.model().index(1, 0))
    assert viewer.dims.current_step[0] == 1

    layer.data = np.zeros_like(labels)
    assert export(widget.export_table) == []
    viewer.add_labels(np.zeros((7, 7), int))
    press(qtbot, widget.choice.measure)
    assert "do not lie over" in widget.panel.status.text()


def drag(layer, points):
    """Through points in the layer's indices."""
    for kind, point in (("press", points[0]), *(("move", point) for point in points[1:]), ("release", points[-1])):
        event = SimpleNamespace(type=f"mouse_{kind}", position=layer.data_to_world(point), is_dragging=True)
        getattr(interactions, f"mouse_{kind}_callbacks")(layer, ReadOnlyWrapper(event))


def test_a_redrawn_and_a_painted_boundary_reach_the_exported_thickness(qtbot, viewer, dock, export):
    image = retina_volume(scans=3, shape=(200, 160)).image
    viewer.add_image(image.data, scale=image.scale, units="µm")
    widget = dock(SegmentWidget)
    widget.form.set_options({"method": "retina"})
    layer, retina = run_to_end(qtbot, widget), widget.results.retina

    def exported(column):
        return np.reshape([float(row[column] or "nan") for row in export(widget.export_thickness)], (3, 160))

    before, rpe = exported("thickness (µm)"), exported("rpe (row)")
    np.testing.assert_allclose(before, (layer.data > 0).sum(1) * 5, atol=5)
    viewer.dims.set_current_step(0, 1)
    assert layer.features["Z"].tolist() == [1, 1]
    press(qtbot, retina.bar.redraw)
    drag(retina.bar.lines.layer, [(1, 30, 20), (1, 30, 30), (1, 30, 40)])
    expected = before.copy()
    expected[1, 20:41] = 5 * (rpe[1, 20:41] - 30)
    np.testing.assert_allclose(exported("thickness (µm)"), expected, rtol=1e-5)
    np.testing.assert_allclose(widget.plot.map.image, expected, rtol=1e-5)
    assert layer.data[1, 29:31, 25].tolist() == [0, 1]

    # A preview takes the dock, but Measure brings the corrected lines back.
    run_to_end(qtbot, widget, "preview")
    np.testing.assert_allclose(widget.plot.profile.yData, before[1], rtol=1e-6)
    widget.choice.labels.select(layer)
    press(qtbot, widget.choice.measure)
    np.testing.assert_allclose(exported("thickness (µm)"), expected, rtol=1e-5)
    press(qtbot, retina.bar.undo)
    np.testing.assert_array_equal(exported("thickness (µm)"), before)

    layer.data_setitem((np.ones(200, int), np.arange(200), np.full(200, 70)), 0)
    qtbot.waitUntil(lambda: bool(np.isnan(widget.plot.map.image[1, 70])), timeout=PATIENCE_MS)
    assert np.argwhere(np.isnan(exported("thickness (µm)"))).tolist() == [[1, 70]]
    layer.undo()
    np.testing.assert_array_equal(exported("thickness (µm)"), before)


def test_a_macular_volume_gives_sectors_maps_and_a_flattened_layer(qtbot, viewer, dock, export):
    rng, steps = np.random.default_rng(0), (400, 8, 50)
    scans = np.stack([simulate_retina((125, 80), offset=400 * (z - 4), lesions=False).scan(rng) for z in range(9)])
    viewer.add_image(scans, scale=steps, units="µm")
    widget = dock(SegmentWidget)
    widget.form.set_options({"method": "retina", "eye": "right"})
    run_to_end(qtbot, widget)
    retina, extras = widget.results.retina, widget.live.result.extras
    rows = export(widget.results.export_sectors)
    assert [row["sector"] for row in rows[:2]] == ["centre", "inner superior"]
    np.testing.assert_allclose([float(row["thickness (µm)"] or "nan") for row in rows], extras["sectors"], rtol=1e-5)
    widget.plot.picked.emit(-1000, 0)
    assert float(export(widget.results.export_sectors)[0]["thickness (µm)"]) > extras["central_thickness"] + 20

    retina.view.setCurrentIndex(retina.view.findData("slab_outer"))
    press(qtbot, retina.flatten)
    qtbot.waitUntil(lambda: viewer.layers[-1].name.startswith("flattened"), timeout=PATIENCE_MS)
    np.testing.assert_array_equal(viewer.layers[-1].data, extras["flattened"])
    retina.add_map.click()
    np.testing.assert_array_equal(viewer.layers[-1].data, extras["slab_outer"])
    assert image_of([viewer.layers[-1]]).scale == pytest.approx((400, 50))
    assert viewer.layers[-1].extent.world[0, 0] > widget.input.layers[0].extent.world[1, 1]
    assert not widget.results.isHidden()


def test_a_colour_picture_of_a_hole_is_one_scan_with_dashed_red_lines_until_they_are_accepted(qtbot, viewer, dock):
    retina = simulate_retina((200, 300), lesions=False)
    retina.reflectivity[:, 135:165][retina.labels[:, 135:165] < 7] = 0.1
    viewer.add_image(np.stack([retina.scan(np.random.default_rng(0))] * 3, -1), rgb=True)
    widget = dock(SegmentWidget)
    widget.form.set_options({"method": "retina"})
    assert run_to_end(qtbot, widget).data.shape == (200, 300)
    lines = widget.results.retina.bar.lines.layer
    columns, is_red = lines.data[:, 0, 1], lines.edge_color[:, 1] < 0.2
    is_surface = lines.edge_color[:, 0] == 0
    assert is_red[abs(columns - 150) < 10].any()
    assert not is_surface[(abs(columns - 150) < 10) & (lines.edge_color[:, 2] == 1)].any()
    assert not is_red[abs(columns - 150) > 50].any()
    assert np.sum(abs(columns - 150) < 10) < 0.8 * np.sum(abs(columns - 50) < 10)
    assert "doubtful" in widget.panel.warnings.text()

    bar, scans = widget.results.retina.bar, widget.results.retina.scans
    traced = scans.current[()].lines
    press(qtbot, bar.next_doubt)
    while bar.accept.isEnabled():
        press(qtbot, bar.accept)
    assert not widget.panel.warnings.text()
    assert np.isfinite(widget.plot.profile.yData).all()
    np.testing.assert_array_equal(scans.current[()].lines, traced)
    while bar.undo.isEnabled():
        press(qtbot, bar.undo)
    assert "doubtful" in widget.panel.warnings.text()


@pytest.mark.parametrize("method", ["watershed", "kmeans", "chan-vese"])
def test_a_colour_picture_gets_one_set_of_labels_from_its_stained_colour(qtbot, viewer, dock, method):
    y, x = np.indices((60, 80))
    disc = np.hypot(y - 30, x - 50) < 12
    picture = np.random.default_rng(0).poisson(20 + 150 * disc[..., None] * np.array([0, 0, 1])).astype(np.uint8)
    viewer.add_image(picture, rgb=True)
    widget = dock(SegmentWidget)
    widget.form.set_options({"method": method} | ({"classes": 2} if method == "kmeans" else {}))
    labels = run_to_end(qtbot, widget).data
    assert (viewer.dims.ndim, labels.shape) == (2, disc.shape)
    assert np.mean((labels == labels[30, 50]) != disc) < 0.03
    assert "in the blue" in widget.panel.status.text()


def test_a_heidelberg_file_opens_with_its_fundus_and_is_compared_with_its_lines(qtbot, viewer, dock, tmp_path):
    retina = simulate_retina((200, 160))
    scan = retina.intensity(np.random.default_rng(0))[None] / 1e4
    write_vol(tmp_path / "eye.vol", scan, (0.1, 0.005, 0.025), retina.boundaries[None, [0, 9, 1]])
    source, fundus, lines = viewer.open(tmp_path / "eye.vol", plugin="napari-sparse-recon")
    assert (fundus.name, lines.name) == ("fundus · eye", "device lines · eye")
    widget = dock(SegmentWidget)
    assert widget.input.layers == [source]
    widget.form.set_options({"method": "retina"})
    run_to_end(qtbot, widget)
    qtbot.waitUntil(
        lambda: widget.plot.device.yData is not None and len(widget.plot.device.yData) > 0, timeout=PATIENCE_MS
    )
    np.testing.assert_allclose(widget.plot.device.yData, 5 * (retina.boundaries[9] - retina.boundaries[0]), rtol=1e-4)


@pytest.mark.parametrize("name", ["gray", "gray_r", "green", "magenta", "viridis", "inferno", "turbo"])
def test_outlines_differ_from_every_colour_of_the_image(name):
    colormap = ensure_colormap(name)
    ours = rgb2lab(outline_colours([colormap]).map(np.arange(1, 30))[:, :3])
    theirs = rgb2lab(colormap.map(np.linspace(0, 1, 200))[:, :3])
    assert np.linalg.norm(ours[:, None] - theirs, axis=-1).min() > 35
