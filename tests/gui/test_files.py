import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from scipy import io

from napari_sparse_recon import read_image, run_recipe
from napari_sparse_recon.core.calibration import Channel, Optics
from napari_sparse_recon.gui.layers import reader, writer
from napari_sparse_recon.gui.layers.record import KEY, LayerRecord, record_of
from napari_sparse_recon.gui.layers.source import recorded_axes, source_of
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image
from tests.io.test_results import recipe_of

PLUGIN = "napari-sparse-recon"
DATA = 1000 * np.random.default_rng(0).random((3, 2, 8, 9), np.float32)
IMAGE = stored_image(DATA, "ZCYX", {"Z": 0.5, "Y": 0.1, "X": 0.1}, optics=Optics((0.52, 0.6), na=1.2), recipe={"a": 1})


@pytest.mark.parametrize(("first", "second"), [("a.ome.tif", "b.ome.zarr"), ("a.ome.zarr", "b.ome.tif")])
def test_calibration_optics_and_recipe_pass_through_napari(tmp_path, first, second):
    write_image(tmp_path / first, IMAGE)
    viewer = ViewerModel()
    layers = viewer.open(tmp_path / first, plugin=PLUGIN)
    looks = [(layer.name, layer.colormap.name, layer.blending) for layer in layers]
    assert looks == [("520 nm · a", "green", "additive"), ("600 nm · a", "red", "additive")]
    assert (tuple(layers[1].scale), layers[1].axis_labels) == ((0.5, 0.1, 0.1), tuple("zyx"))
    assert source_of(layers[1:], "ZYX").image.optics == Optics((0.6,), na=1.2)
    layers[0].colormap, layers[0].name = "#123456", "tubulin"
    viewer.layers.reverse()
    viewer.layers.save(str(tmp_path / second))
    back = read_image(tmp_path / second)
    assert (back.axes, back.calibration, back.recipe) == ("CZYX", IMAGE.calibration, IMAGE.recipe)
    assert back.channels == (Channel("tubulin", "#123456"), Channel("600 nm", "#ff0000"))
    np.testing.assert_array_equal(back.data, DATA.swapaxes(0, 1))


def test_a_layers_own_units_are_converted_and_labels_stay_labels(tmp_path):
    viewer = ViewerModel()
    layer = viewer.add_labels(DATA[:, 0].astype(int), scale=(400, 80, 80), units=("nm",) * 3)
    (written,) = layer.save(str(tmp_path / "cells"), plugin=PLUGIN)
    assert read_image(written).scale == pytest.approx((0.4, 0.08, 0.08))
    (back,) = viewer.open(written, plugin=PLUGIN)
    assert type(back) is type(layer)
    np.testing.assert_array_equal(back.data, layer.data)


def test_colour_stays_colour_and_an_unfinished_result_carries_no_recipe(tmp_path):
    write_image(tmp_path / "a.ome.tif", stored_image(DATA[:, 0].T.astype(np.uint8), "YXS", recipe={"a": 1}))
    (layer,) = ViewerModel().open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    assert layer.rgb
    record_of(layer).finished = False
    layer.save(str(tmp_path / "b.ome.tif"))
    assert (read_image(tmp_path / "b.ome.tif").axes, read_image(tmp_path / "b.ome.tif").recipe) == ("YXS", None)


def test_a_hot_pixel_does_not_set_the_contrast_but_a_bead_does(tmp_path):
    ground = np.random.default_rng(0).poisson(20, (64, 64)).astype(np.uint16)
    squared = np.sum((np.indices(ground.shape) - 30) ** 2, 0)
    for name, spot, top in (("hot", squared == 0, ground.max()), ("bead", np.exp(-squared / 3), 60_000)):
        tifffile.imwrite(tmp_path / f"{name}.tif", ground + (60_000 * spot).astype(np.uint16))
        (layer,) = ViewerModel().open(tmp_path / f"{name}.tif", plugin=PLUGIN)
        assert layer.contrast_limits[1] == pytest.approx(top, rel=0.25)


def test_a_large_image_stays_on_disk_with_a_fitting_contrast_and_extras_are_hidden(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_LOADED_BYTES", 100)
    extras = {"gamma": stored_image(DATA[0, 0], "YX", {"X": 2}), "psf": stored_image(DATA[0, 0], "YX")}
    write_image(tmp_path / "a.zarr", stored_image(DATA, "TZYX", {"X": 1}, extras=extras))
    extra, layer = ViewerModel().open(tmp_path / "a.zarr", plugin=PLUGIN)
    assert (extra.name, extra.visible, layer.visible) == ("gamma · a", False, True)
    assert not isinstance(layer.data, np.ndarray)
    assert layer.contrast_limits == pytest.approx([DATA[1, 1].min(), DATA[1, 1].max()])


def test_guessed_axes_are_not_passed_off_as_recorded(tmp_path):
    assert reader.get_reader(str(tmp_path)) is None
    for number, plane in enumerate(DATA[:, 0]):
        tifffile.imwrite(tmp_path / f"{number}.tif", plane)
    (layer,) = ViewerModel().open(tmp_path, plugin=PLUGIN)
    assert (layer.data.shape, recorded_axes(layer)) == ((3, 8, 9), None)


def test_saving_never_replaces_what_the_dialog_did_not_ask_about(tmp_path):
    state = ViewerModel().add_image(DATA).as_layer_data_tuple()[:2]
    for write, name in ((writer.write_ome_tiff, "bare"), (writer.write_ome_zarr, "a.zarr")):
        write(str(tmp_path / name), *state)
        with pytest.raises(FileExistsError):
            write(str(tmp_path / name), *state)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
@pytest.mark.parametrize("unit", ["nm", "pixel"])
def test_a_layer_opens_where_it_was_saved(tmp_path, name, unit):
    viewer = ViewerModel()
    layer = viewer.add_image(DATA[:, 0], translate=(2, -300, 45.5), units=(unit,) * 3, colormap="magenta")
    layer.affine = np.eye(4) + 10 * np.eye(4, k=3)  # as dragging it does
    layer.save(str(tmp_path / name))
    (back,) = viewer.open(tmp_path / name, plugin=PLUGIN)
    assert back.translate * {"nm": 1000, "pixel": 1}[unit] == pytest.approx([12, -300, 45.5])
    assert read_image(tmp_path / name).channels == (Channel("", "#ff00ff"),)


def test_positions_and_a_single_channels_name_pass_through_napari(tmp_path):
    places = tuple({"Z": 7.0, "Y": 5.0, "X": 100.0 * number} for number in range(3))
    image = stored_image(DATA[:, 0], "PYX", {"Y": 0.5, "X": 0.5}, places, channels=(Channel("GFP", "#00ff00"),))
    write_image(tmp_path / "a.ome.tif", image)
    (layer,) = ViewerModel().open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    assert not layer.translate.any()  # or a mask from another program would lie elsewhere
    layer.save(str(tmp_path / "b.ome.zarr"))
    assert (read_image(tmp_path / "b.ome.zarr").positions, read_image(tmp_path / "b.ome.zarr").channels) == (
        places,
        image.channels,
    )


def test_moving_a_layer_moves_it_on_the_stage_once_however_often_it_is_saved(tmp_path):
    write_image(tmp_path / "0.ome.tif", stored_image(DATA[0, 0], "YX", {"Y": 0.5, "X": 0.5}, [{"Y": 900, "X": -70}]))
    for number, shift in enumerate((2, 0)):
        (layer,) = ViewerModel().open(tmp_path / f"{number}.ome.tif", plugin=PLUGIN)
        layer.translate = layer.translate + shift
        layer.save(str(tmp_path / f"{number + 1}.ome.tif"))
    image = read_image(tmp_path / "2.ome.tif")
    assert (image.positions, image.translation) == (({"Y": 902, "X": -68},), {"Y": 2, "X": 2})


@pytest.mark.parametrize("spacing", [{}, {"Y": 3.0, "X": 11.0}])
def test_a_finer_result_opens_over_its_input(tmp_path, spacing):
    scan = np.random.default_rng(0).gamma(4, 10, (32, 40)).astype(np.float32)
    write_image(tmp_path / "a.ome.tif", stored_image(scan, "YX", spacing, [{"Y": 40, "X": -900}]))
    run_recipe(recipe_of("super_resolve", method="bicubic"), tmp_path / "a.ome.tif", output=tmp_path / "b.ome.zarr")
    viewer = ViewerModel()
    source, result = (viewer.open(tmp_path / name, plugin=PLUGIN)[-1] for name in ("a.ome.tif", "b.ome.zarr"))
    assert result.data.size > source.data.size
    for corner in (0, 1):
        edges = [layer.data_to_world(corner * np.array(layer.data.shape) - 0.5) for layer in (source, result)]
        assert edges[0] == pytest.approx(edges[1])


def test_only_the_16_bit_writers_round(tmp_path):
    state = ViewerModel().add_image(DATA[0, 0]).as_layer_data_tuple()[:2]
    writer.write_16_bit_ome_tiff(str(tmp_path / "a.ome.tif"), *state)
    assert tifffile.imread(tmp_path / "a.ome.tif").dtype == np.uint16
    np.testing.assert_array_equal(read_image(tmp_path / "a.ome.tif").data, np.rint(DATA[0, 0]))


def test_a_widgets_result_is_saved_with_the_voxel_size_that_was_typed():
    layer = ViewerModel().add_image(DATA[0, 0], translate=(4, 0))
    recipe = {"settings": {"pixel_size": 0.25, "z_step": 2}}
    layer.metadata[KEY] = LayerRecord("YX", scale=(1, 1), recipe=recipe, made_from=(layer.unique_id,))
    image = writer.image_of([layer])
    assert (image.scale, image.units, image.positions) == ((0.25, 0.25), ("µm", "µm"), ({"Y": 1},))


def test_a_matlab_file_goes_to_the_reader_for_what_it_holds(tmp_path):
    io.savemat(tmp_path / "scan.mat", {"scan": DATA[0, 0]})
    io.savemat(tmp_path / "piv.mat", {"u": DATA[0, 0], "v": DATA[0, 1]})
    opened = [ViewerModel().open(tmp_path / name, plugin=PLUGIN)[0] for name in ("scan.mat", "piv.mat")]
    assert [layer.data.shape for layer in opened] == [(8, 9), (2, 8, 9)]


@pytest.mark.parametrize("unit", ["", " [mm]"])
def test_a_denoised_flow_opens_over_its_file(tmp_path, unit):
    rows = [f"{16 + 8 * x},{40 + 8 * y},{DATA[0, 0, y, x]},{DATA[0, 1, y, x]}" for y, x in np.ndindex(8, 9)]
    (tmp_path / "a.txt").write_text("\n".join([f"x{unit},y{unit},u,v", *rows]))
    run_recipe(recipe_of("denoise_flow", max_iter=2), tmp_path / "a.txt", output=tmp_path / "b.ome.tif")
    source, result = (ViewerModel().open(tmp_path / name, plugin=PLUGIN) for name in ("a.txt", "b.ome.tif"))
    assert source[0].translate.any()
    np.testing.assert_allclose(result[-1].extent.world, source[0].extent.world)
