import csv

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_sparse_recon.gui.phase.widget import PhaseWidget
from napari_sparse_recon.gui.segment.widget import SegmentWidget
from napari_sparse_recon.gui.shell.docks import open_dock
from napari_sparse_recon.samples.cells import PIXEL, PLANES, WAVELENGTH, defocus_stack, simulate_cells
from napari_sparse_recon.samples.retina import retina_volume
from tests.gui.driving import press, run_to_end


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


def test_retinal_thickness_of_a_volume_and_of_one_scan(qtbot, viewer, dock, export):
    image = retina_volume(scans=3, shape=(200, 160)).image
    viewer.add_image(image.data, scale=image.scale, units="µm")
    widget = dock(SegmentWidget)
    widget.form.set_options({"method": "retina"})
    layer = run_to_end(qtbot, widget)
    rows = export(widget.export_thickness)
    thickness = np.reshape([float(row["thickness (µm)"]) for row in rows], (3, 160))
    np.testing.assert_allclose(thickness, (layer.data > 0).sum(1) * 5, atol=5)
    np.testing.assert_allclose(widget.plot.map.image, thickness, rtol=1e-6)
    viewer.dims.set_current_step(0, 2)
    assert layer.features["Z"].tolist() == [2, 2]
    run_to_end(qtbot, widget, "preview")
    np.testing.assert_allclose(widget.plot.profile.yData, thickness[2], rtol=1e-6)
    viewer.layers.clear()


def test_chan_vese_previews_at_the_strength_of_the_slider(qtbot, viewer, dock):
    viewer.add_image(np.arange(80) // 20 + np.random.default_rng(0).normal(0, 0.6, (60, 80)))
    widget = dock(SegmentWidget)
    widget.form.set_options({"method": "chan-vese"})
    borders = []
    for widget.strength.value in (0.1, 1):
        borders.append(np.count_nonzero(np.diff(run_to_end(qtbot, widget, "preview").data)))
    assert borders[0] > 3 * borders[1]
