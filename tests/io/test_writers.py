import errno
import json
from dataclasses import replace

import dask.array
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from hypothesis import example as given_example
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_sparse_recon import read_image
from napari_sparse_recon.core.calibration import Channel, Optics
from napari_sparse_recon.io.atomic import atomic_path
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image
from tests.io.validators import validate

NAMES = ["a.ome.tif", "a.ome.zarr"]
STEPS = {"T": 1.5, "Z": 0.4, "Y": 0.11, "X": 0.12}
OPTICS = Optics((0.52, 0.61), (0.488, 0.561), 1.2, 1.333, True)


def example(shape=(3, 2, 5, 6), axes="ZCYX", dtype=np.float32, **more):
    return stored_image((200 * np.random.default_rng(0).random(shape)).astype(dtype), axes, STEPS, **more)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=40)
@given(
    sizes=st.dictionaries(st.sampled_from("TCZYXPSA"), st.integers(1, 4), min_size=1, max_size=6),
    dtype=st.sampled_from(["u1", ">u2", "i8", "f4", "f8", "c8", "?"]),
    lazy=st.booleans(),
)
@given_example(sizes={"T": 2, "Y": 1, "X": 1}, dtype="u1", lazy=False)
def test_any_axes_shape_and_type_come_back(tmp_path_factory, name, sizes, dtype, lazy):
    path, image = tmp_path_factory.mktemp("written") / name, example(tuple(sizes.values()), "".join(sizes), dtype)
    write_image(path, replace(image, data=dask.array.from_array(image.data, 3)) if lazy else image)
    validate(path)
    back = read_image(path)
    assert (back.axes, back.scale, back.units, back.notes) == (image.axes, image.scale, image.units, ())
    np.testing.assert_array_equal(back.data, image.data)


@pytest.mark.parametrize("name", NAMES)
def test_recipe_optics_and_extras_come_back(tmp_path, name):
    recipe = {"settings": {"note": '</Value> & µ \n\t"quoted"'}}
    extras = {"a/b <c>": example((4, 7), "YX", np.uint8, labels=True), "profile": example((9,), "X")}
    write_image(tmp_path / name, example(optics=OPTICS, recipe=recipe, extras=extras))
    validate(tmp_path / name)
    back = read_image(tmp_path / name)
    assert (back.optics, back.recipe, list(back.extras)) == (OPTICS, recipe, list(extras))
    for key, extra in extras.items():
        np.testing.assert_array_equal(back.extras[key].data, extra.data)
        assert back.extras[key].labels == extra.labels


def test_other_programs_find_standard_ome_tiff(tmp_path):
    write_image(tmp_path / "a.ome.tif", image := example(optics=OPTICS))
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        assert (file.series[0].kind, file.series[0].axes) == ("ome", "CZYX")
        np.testing.assert_array_equal(file.asarray(), image.data.swapaxes(0, 1))
        pixels = ome_types.from_xml(file.ome_metadata, validate=False).images[0].pixels
        assert "&#" not in file.ome_metadata  # Bio-Formats would take it for a plain TIFF
    assert (pixels.physical_size_z, pixels.physical_size_y, pixels.physical_size_x) == (0.4, 0.11, 0.12)
    assert [channel.emission_wavelength for channel in pixels.channels] == [520, 610]


def test_other_programs_find_standard_ome_zarr(tmp_path):
    write_image(tmp_path / "a.zarr", image := example())
    (described,) = json.loads((tmp_path / "a.zarr" / ".zattrs").read_text())["multiscales"]
    space = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    assert described["axes"] == [{"name": "c", "type": "channel"}, *space]
    assert described["datasets"] == [
        {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 0.4, 0.11, 0.12]}]}
    ]
    np.testing.assert_array_equal(zarr.open_group(tmp_path / "a.zarr")["0"], image.data.swapaxes(0, 1))


@pytest.mark.parametrize("is_big", [False, True])
def test_large_planes_are_tiled_only_where_imagej_could_not_open_them_anyway(tmp_path, monkeypatch, is_big):
    monkeypatch.setattr("napari_sparse_recon.io.write_tiff._CLASSIC_LIMIT", 0 if is_big else 2**30)
    monkeypatch.setattr("napari_sparse_recon.io.write_tiff._LARGE_PLANE", 100)
    write_image(tmp_path / "a.tif", image := example((2, 600, 530), "ZYX"))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.pages.first.is_tiled, file.is_bigtiff, file.is_imagej) == (is_big, is_big, not is_big)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, image.data)


def test_an_annotation_that_is_stale_or_newer_still_leaves_the_image(tmp_path):
    write_image(tmp_path / "a.zarr", example(recipe={"function": "x"}))
    group = zarr.open_group(tmp_path / "a.zarr", mode="r+")
    group["0"].resize((2, 3, 4, 6))
    cropped = read_image(tmp_path / "a.zarr")
    assert (cropped.axes, cropped.data.shape, cropped.recipe) == ("CZYX", (2, 3, 4, 6), None)
    group.update_attributes({"napari-sparse-recon": {"version": 3}})
    assert "update" in read_image(tmp_path / "a.zarr").notes[0]


@pytest.mark.parametrize("name", NAMES)
def test_nothing_is_overwritten_unasked_or_by_a_write_that_fails(tmp_path, name):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_image(path := tmp_path / name, first := example())
    with pytest.raises(FileExistsError, match="already exists"):
        write_image(path, example((4, 4), "YX"))
    failing = dask.array.ones((2, 4, 4)).map_blocks(fail, meta=np.ones((0, 0, 0)))
    with pytest.raises(OSError, match=f"{name} cannot be written: no space left on device"):
        write_image(path, stored_image(failing, "ZYX"), overwrite=True)
    np.testing.assert_array_equal(read_image(path).data, first.data)
    write_image(path, example((4, 4), "YX"), overwrite=True)
    assert read_image(path).data.shape == (4, 4)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", NAMES)
def test_a_write_that_the_system_cuts_short_is_told_and_leaves_nothing(tmp_path, name):
    resource = pytest.importorskip("resource")
    image, limits = example((1500, 1500), "YX"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(OSError, match=f"{name} cannot be written: (the disk is full|file too large)"):
            write_image(tmp_path / name, image)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


def test_a_folder_of_other_things_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "thesis.txt").touch()
    with pytest.raises(FileExistsError, match="holds no Zarr image"):
        write_image(tmp_path / "a.zarr", example(), overwrite=True)


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    def race():
        with atomic_path(tmp_path / "a") as partial:
            partial.write_text("ours")
            (tmp_path / "a").write_text("theirs")

    with pytest.raises(FileExistsError):
        race()
    assert (tmp_path / "a").read_text() == "theirs"


def test_integers_too_wide_for_tiff_are_refused(tmp_path):
    with pytest.raises(ValueError, match="beyond 32 bits"):
        write_image(tmp_path / "a.tif", stored_image(np.full((4, 4), 2**40), "YX"))


@pytest.mark.parametrize("name", NAMES)
def test_channels_keep_their_names_and_colours_in_the_standard_places(tmp_path, name):
    channels = (Channel('<b>α & "β"', "#ff8000"), Channel("GFP", "#00ff00"))
    write_image(tmp_path / name, example(channels=channels))
    assert read_image(tmp_path / name).channels == channels
    if name.endswith("tif"):
        first = ome_types.from_tiff(tmp_path / name).images[0].pixels.channels[0]
        assert (first.name, first.color.as_rgb_tuple()) == (channels[0].name, (255, 128, 0))
    else:
        assert zarr.open_group(tmp_path / name).attrs["omero"]["channels"][0]["color"] == "FF8000"


def test_imagej_finds_the_whole_result_where_its_header_says(tmp_path):
    channels, extras = (Channel("a", "#ff8000"), Channel("b", "#00ff00")), {"psf": example((4, 7), "YX", np.uint8)}
    image = example((2, 2, 3, 4, 5, 6), "CPTZYX", channels=channels, extras=extras)
    write_image(tmp_path / "a.tif", image)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        header, start = file.imagej_metadata, file.pages.first.dataoffsets[0]
    assert [header[key] for key in ("images", "frames", "slices", "channels", "spacing")] == [48, 6, 4, 2, 0.4]
    assert [tuple(table[:, -1]) for table in header["LUTs"]] == [(255, 128, 0), (0, 255, 0)]
    planes = np.fromfile(tmp_path / "a.tif", "<f4", image.data.size, offset=start)
    np.testing.assert_array_equal(planes, np.einsum("CPTZYX->PTZCYX", image.data).ravel())


@pytest.mark.parametrize("name", NAMES)
def test_positions_are_separate_images_each_at_its_place(tmp_path, name):
    places = [{"X": 100.0 * number, "Y": -7.5, "Z": 3.0} for number in range(12)]
    extras = {"rest": example((12, 5, 6), "PYX"), "psf": example((3, 3), "YX")}
    write_image(path := tmp_path / name, image := example((2, 12, 2, 5, 6), "TPCYX", positions=places, extras=extras))
    validate(path)
    back = read_image(path)
    assert (back.axes, back.positions, back.notes) == ("TPCYX", tuple(places), ())
    for ours, theirs in [(back, image), *zip(back.extras.values(), extras.values(), strict=True)]:
        np.testing.assert_array_equal(ours.data, theirs.data)
    if path.is_file():
        plain, plane = tifffile.imread(path, series=10), ome_types.from_tiff(path).images[10].pixels.planes[0]
        assert (plane.position_x, plane.position_y, plane.position_z) == (1000, -7.5, 3)
    else:
        group = zarr.open_group(path / "10")
        plain, (level,) = group["0"], group.attrs["multiscales"][0]["datasets"]
        assert level["coordinateTransformations"][1] == {"type": "translation", "translation": [0, 0, -7.5, 1000]}
    np.testing.assert_array_equal(plain, image.data[:, 10])
    assert read_image(path, series=10).positions[0]["X"] == 1000


def test_a_pyramid_holds_means_that_lie_over_the_image(tmp_path):
    image = example((2, 1030, 2101), "PYX", positions=[{"X": 10.0}])
    image.data[1, 0, 0] = np.nan
    write_image(tmp_path / "a.zarr", image)
    validate(tmp_path / "a.zarr")
    back = read_image(tmp_path / "a.zarr")
    assert [level.shape for level in back.coarser] == [(2, 515, 1051), (2, 258, 526), (2, 129, 263)]
    padded = np.pad(image.data, [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
    np.testing.assert_allclose(back.coarser[0], np.nanmean(padded.reshape(2, 515, 2, -1, 2), (2, 4)), rtol=1e-6)
    scale, shift = zarr.open_group(tmp_path / "a.zarr/1").attrs["multiscales"][0]["datasets"][2][
        "coordinateTransformations"
    ]
    assert scale["scale"] + shift["translation"] == pytest.approx([0.44, 0.48, 1.5 * 0.11, 10 + 1.5 * 0.12])


def test_labels_are_sampled_not_averaged_and_other_programs_find_them(tmp_path):
    labels = stored_image(np.random.default_rng(0).choice([0, 3, 90], (600, 40)), "YX", STEPS, labels=True)
    write_image(tmp_path / "a.zarr", example((600, 40), "YX", extras={"cells": labels}))
    write_image(tmp_path / "b.zarr", labels)
    assert zarr.open_group(tmp_path / "a.zarr/labels").attrs["labels"] == ["1_cells"]
    for path, inner in (("a.zarr", "labels/1_cells"), ("b.zarr", "")):
        validate(tmp_path / path)
        group = zarr.open_group(tmp_path / path / inner)
        np.testing.assert_array_equal(group["1"], labels.data[::2, ::2])
        assert [entry["label-value"] for entry in group.attrs["image-label"]["colors"]] == [3, 90]
    assert list(read_image(tmp_path / "a.zarr").extras) == ["cells"]
