import errno
import json
from dataclasses import replace

import dask.array
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_sparse_recon import read_image
from napari_sparse_recon.core.calibration import Channel, Optics
from napari_sparse_recon.io.atomic import atomic_path
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image

NAMES = ["a.ome.tif", "a.ome.zarr"]
STEPS = {"T": 1.5, "Z": 0.4, "Y": 0.11, "X": 0.12}
OPTICS = Optics((0.52, 0.61), (0.488, 0.561), 1.2, 1.333, True)


def example(shape=(3, 2, 5, 6), axes="ZCYX", dtype=np.float32, **more):
    return stored_image((200 * np.random.default_rng(0).random(shape)).astype(dtype), axes, STEPS, **more)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=20)
@given(
    sizes=st.dictionaries(st.sampled_from("TCZYXPSA"), st.integers(1, 4), min_size=1, max_size=6),
    dtype=st.sampled_from(["u1", ">u2", "i8", "f4", "f8", "c8", "?"]),
    lazy=st.booleans(),
)
def test_any_axes_shape_and_type_come_back(tmp_path_factory, name, sizes, dtype, lazy):
    path, image = tmp_path_factory.mktemp("written") / name, example(tuple(sizes.values()), "".join(sizes), dtype)
    write_image(path, replace(image, data=dask.array.from_array(image.data, 3)) if lazy else image)
    back = read_image(path)
    assert (back.axes, back.scale, back.units, back.notes) == (image.axes, image.scale, image.units, ())
    np.testing.assert_array_equal(back.data, image.data)


@pytest.mark.parametrize("name", NAMES)
def test_recipe_optics_and_extras_come_back(tmp_path, name):
    recipe = {"settings": {"note": '</Value> & µ \n\t"quoted"'}}
    extras = {"a/b <c>": example((4, 7), "YX", np.uint8, labels=True), "profile": example((9,), "X")}
    write_image(tmp_path / name, example(optics=OPTICS, recipe=recipe, extras=extras))
    back = read_image(tmp_path / name)
    assert (back.optics, back.recipe, list(back.extras)) == (OPTICS, recipe, list(extras))
    for key, extra in extras.items():
        np.testing.assert_array_equal(back.extras[key].data, extra.data)
        assert back.extras[key].labels == extra.labels


def test_other_programs_find_standard_ome_tiff(tmp_path):
    write_image(tmp_path / "a.ome.tif", image := example(optics=OPTICS))
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        assert file.series[0].axes == "CZYX"
        np.testing.assert_array_equal(file.asarray(), image.data.swapaxes(0, 1))
        pixels = ome_types.from_xml(file.ome_metadata, validate=False).images[0].pixels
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


def test_large_planes_are_written_as_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_sparse_recon.io.write_tiff._LARGE_PLANE", 100)
    write_image(tmp_path / "a.tif", image := example((2, 600, 530), "ZYX"))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.pages.first.is_tiled
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, image.data)


def test_an_annotation_that_is_stale_or_newer_still_leaves_the_image(tmp_path):
    write_image(tmp_path / "a.zarr", example(recipe={"function": "x"}))
    group = zarr.open_group(tmp_path / "a.zarr", mode="r+")
    group["0"].resize((2, 3, 4, 6))
    cropped = read_image(tmp_path / "a.zarr")
    assert (cropped.axes, cropped.data.shape, cropped.recipe) == ("CZYX", (2, 3, 4, 6), None)
    group.update_attributes({"napari-sparse-recon": {"version": 2}})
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
