"""What the user chose or corrected reaches the file, and nothing else is taken for granted."""

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

import napari_sparse_recon as sr
from napari_sparse_recon.gui.despeckle.widget import DespeckleWidget
from napari_sparse_recon.gui.layers.before_after import before_after_in
from napari_sparse_recon.gui.segment.widget import SegmentWidget
from napari_sparse_recon.gui.shell.docks import open_dock
from napari_sparse_recon.samples.retina import retina_volume
from tests.engine.test_assumptions import discs
from tests.engine.test_steps import rows_of
from tests.gui.driving import PATIENCE_MS, ToyWidget, press, run_to_end, settle
from tests.gui.test_channels import CHANNELS, file  # noqa: F401
from tests.io.plates import write_imagexpress
from tests.report.page import Page


@pytest.fixture
def saved(qtbot, tmp_path, monkeypatch):
    """Presses Save, accepts the suggested name, and reads the file."""

    def save(widget, name=None):
        chosen = []

        def accept(_parent, _title, suggestion, _kinds):
            chosen.append(tmp_path / (name or suggestion.rpartition("/")[2]))
            return str(chosen[0]), ""

        monkeypatch.setattr(QFileDialog, "getSaveFileName", accept)
        press(qtbot, widget.next.save)
        qtbot.waitUntil(lambda: not widget.next.saving.busy, timeout=PATIENCE_MS)
        assert chosen, widget.panel.status.text()
        return sr.read_image(chosen[0])

    return save


@pytest.mark.parametrize("unticked", [(2,), (0, 2)])
def test_unticked_channels_pass_through_save_and_batch_and_stay_unticked(qtbot, viewer, dock, file, saved, unticked):  # noqa: F811
    sources, widget = viewer.open(file, plugin="napari-sparse-recon"), dock(DespeckleWidget)
    widget.form.set_options({"method": "median", "residual": True})
    for index in unticked:
        widget.input.ticks.item(index).setCheckState(Qt.CheckState.Unchecked)
    ticked = [layer for index, layer in enumerate(sources) if index not in unticked]
    run_to_end(qtbot, widget)
    expected = [each if i in unticked else sr.despeckle(each, method="median").data for i, each in enumerate(CHANNELS)]
    image = saved(widget)
    np.testing.assert_array_equal(image.data, expected)
    assert [channel.colour for channel in image.channels] == ["#00ffff", "#ff00ff", "#ffff00"]
    assert (image.axes, image.scale[1:], list(image.extras)) == ("CYX", (0.08, 0.08), ["residual"])
    np.testing.assert_array_equal(saved(widget, file.name).data, CHANNELS)
    assert "would overwrite the input" in widget.panel.status.text()

    viewer.layers.selection.active = sources[2]
    press(qtbot, widget.next.compare)
    compare = open_dock(viewer, "Compare")
    compare.setup.task.ticks.tick(("median",))
    press(qtbot, compare.start)
    settle(qtbot, compare)
    assert list(compare.series.displays[0].source.layers) == ticked
    press(qtbot, compare.back)
    assert widget.input.layers == compare.setup.task.widget.input.layers == ticked

    image.files[0].unlink()
    press(qtbot, widget.next.batch)
    batch = open_dock(viewer, "Batch")
    press(qtbot, batch.run)
    qtbot.waitUntil(lambda: not batch.running, timeout=PATIENCE_MS)
    np.testing.assert_array_equal(sr.read_image(batch.batch.items[0].output).data, expected)


@pytest.mark.parametrize("unticked", [(0,), (0, 1)])
def test_unticked_channels_pass_through_to_a_streamed_result(qtbot, viewer, dock, file, tmp_path, unticked):  # noqa: F811
    viewer.open(file, plugin="napari-sparse-recon")
    widget = dock(DespeckleWidget)
    widget.form.set_options({"method": "median"})
    for index in unticked:
        widget.input.ticks.item(index).setCheckState(Qt.CheckState.Unchecked)
    widget.output.line.setText(str(tmp_path / "out.ome.zarr"))
    run_to_end(qtbot, widget)
    expected = [each if i in unticked else sr.despeckle(each, method="median").data for i, each in enumerate(CHANNELS)]
    np.testing.assert_array_equal(sr.read_image(tmp_path / "out.ome.zarr").data, expected)
    shown = [np.asarray(layer.data) for layer in widget.live.display.channels_of("data")]
    np.testing.assert_array_equal(shown, expected[len(unticked) :])


def test_a_stopped_result_is_saved_as_unfinished(qtbot, viewer, dock, saved):
    viewer.add_image(np.ones((12, 20, 20), np.float32), name="a")
    widget = dock(ToyWidget)
    widget.form.set_options({"delay": 0.05})
    press(qtbot, widget.panel.run)
    qtbot.waitUntil(lambda: widget.live.display.shown.visible, timeout=PATIENCE_MS)
    press(qtbot, widget.panel.stop)
    image = saved(widget)
    assert (image.files[0].name, image.recipe) == ("a_result_unfinished.ome.tif", None)
    assert "stopped before its end" in image.warnings[0]


def test_a_retina_is_saved_with_its_lines_as_corrected(qtbot, viewer, dock, saved):
    scan = retina_volume(scans=3, shape=(200, 160)).image
    viewer.add_image(scan.data, scale=scan.scale, units="µm")
    widget = dock(SegmentWidget)
    widget.form.set_options({"method": "retina"})
    layer = run_to_end(qtbot, widget)
    traced = widget.live.result.extras
    widget.results.subject.scans.redraw((1,), 0, np.array([[12.0, 40], [12.0, 80]]))
    image = saved(widget)
    np.testing.assert_array_equal(image.data, layer.data)
    assert {"ilm", "rnfl", "rpe", "thickness", "confidence", "flattened"} <= set(image.extras)
    ilm = image.extras["ilm"]
    assert (ilm.axes, ilm.scale) == ("ZX", scan.scale[::2])
    np.testing.assert_allclose(ilm.data[1, 45:75], 12, atol=0.5)
    np.testing.assert_allclose(np.asarray(ilm.data)[::2], traced["ilm"][::2], rtol=1e-6)
    viewer.layers.clear()


def test_a_pixel_size_is_for_the_image_that_it_was_typed_for(qtbot, viewer, dock):
    viewer.add_image(discs())
    widget = dock(SegmentWidget)
    widget.form.set_options({"spacing": 0.1})
    run_to_end(qtbot, widget)
    assert widget.job()[1].settings.spacing == 0.1
    assert dock(SegmentWidget).form.editors["spacing"].get() is None
    viewer.add_image(discs(1))
    run_to_end(qtbot, widget)
    np.testing.assert_allclose(widget.live.result.extras["table"]["area (px²)"], 149, rtol=0.15)


def test_unnamed_time_points_are_a_series_unless_they_are_scans(qtbot, viewer, dock):
    viewer.add_image(np.array([discs(seed) for seed in range(10)]))
    widget = dock(SegmentWidget)
    run_to_end(qtbot, widget)
    assert (widget.axes.text(), len(widget.live.result.extras["table"])) == ("TYX", 40)
    assert "taken for time points" in widget.live.result.warnings[0]
    widget.form.set_options({"method": "retina"})
    assert widget.axes.text() == "ZYX"


def test_before_has_the_contrast_of_after_and_then_its_own_again(qtbot, viewer, dock):
    source = viewer.add_image(discs(), contrast_limits=(0, 65535))
    widget = dock(ToyWidget)
    result = run_to_end(qtbot, widget)
    press(qtbot, widget.next.before_after)
    assert source.contrast_limits == before_after_in(viewer).curtain.copies[0].contrast_limits == result.contrast_limits
    assert source.contrast_limits[1] < 300
    press(qtbot, widget.next.before_after)
    assert source.contrast_limits == [0, 65535]

    result.contrast_limits = 0, 10 * result.contrast_limits[1]  # as if it had gathered a widefield stack's light
    press(qtbot, widget.next.before_after)
    assert source.contrast_limits[1] < 300 < before_after_in(viewer).curtain.copies[0].contrast_limits[1]


def test_a_plates_wells_and_the_notes_reach_the_screen_the_file_the_report_and_the_table(
    qtbot, viewer, dock, saved, tmp_path, monkeypatch
):
    sites = {("B03", 1): discs(), ("C11", 2): discs(1) - 200.0}
    write_imagexpress(tmp_path / "plate" / "1697", {key: np.float32([[[each]]]) for key, each in sites.items()})
    (source,) = viewer.open(tmp_path / "plate", plugin="napari-sparse-recon")
    widget = dock(ToyWidget)
    run_to_end(qtbot, widget)
    assert widget.panel.warnings.text().startswith("In C11 site 2: The frame goes down")
    image = saved(widget)
    assert (image.position_names, image.result_notes, image.release) == (
        ("B/3/1", "C/11/2"),
        ("a note",),
        sr.__version__,
    )
    (reopened,) = viewer.open(image.files[0], plugin="napari-sparse-recon")
    (again,) = reopened.save(str(tmp_path / "again.ome.tif"), plugin="napari-sparse-recon")
    assert sr.read_image(again).result_notes == ("a note",)

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "handed"), ""))
    press(qtbot, widget.next.report)
    widget.next.saving.finish()
    page = Page(tmp_path / "handed.html")
    assert page.root.xpath("//h3/span[2]/text()") == ["C11 site 2", "B03 site 1"]
    assert ("goes down" in page.text(0), "goes down" in page.text(1), len(page.pictures(1))) == (True, False, 2)

    viewer.layers.selection.active = source
    segment = dock(SegmentWidget)
    run_to_end(qtbot, segment)
    segment.results._export("", segment.results._table_rows)
    assert [row["well"] for row in rows_of(tmp_path / "handed.csv")] == ["B03"] * 4 + ["C11"] * 4
