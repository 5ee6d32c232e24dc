"""What is taken for granted about an input: its pixel size, its axes, and which of its channels are meant."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.core.calibration import Channel
from napari_sparse_recon.engine.recipes.recipe import MOST_STEPS, parse_recipe
from napari_sparse_recon.io.stored import stored_image
from tests.engine.test_file_run import NAMES
from tests.engine.test_run import box_mean, noise


def recipe(function, **settings):
    return {"format": "napari-sparse-recon recipe", "version": 2, "function": function, "settings": settings}


def discs(seed=0, shift=0):
    """Four cells of 149 pixels."""
    y, x = np.mgrid[:64, :64]
    cells = np.roll(np.hypot(y % 32 - 16, x % 32 - 16) <= 7, shift, 1)
    return np.random.default_rng(seed).poisson(20 + 200 * ndimage.gaussian_filter(cells * 1.0, 1)).astype(np.uint16)


def test_an_uncalibrated_image_is_measured_in_pixels_whatever_the_first_file_was(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", discs(), imagej=True, resolution=(10, 10), metadata={"unit": "um"})
    first = sr.run_recipe(recipe("segment"), tmp_path / "a.tif")
    plain = sr.run_recipe(first.recipe, discs())
    np.testing.assert_allclose(first.extras["table"]["area (µm²)"], 1.49, rtol=0.15)
    np.testing.assert_allclose(plain.extras["table"]["area (px²)"], 149, rtol=0.15)
    assert not plain.warnings
    with pytest.raises(ValueError, match="min_size is in µm, but the input has no pixel size"):
        sr.run_recipe(first.recipe, discs(), options={"min_size": 1})


def test_optics_that_are_borrowed_give_a_warning():
    known = {"wavelength": 0.55, "pixel_size": 0.2, "z_step": 2}
    lending = recipe("retrieve_phase", method="tie-tikhonov", **known) | {"from_file": {"pixel_size": 0.2}}
    result = sr.run_recipe(lending, np.random.default_rng(0).poisson(1000, (3, 24, 26)))
    assert "does not record pixel_size" in result.warnings[0]


@pytest.mark.parametrize("segment", [sr.segment, lambda data: sr.run_recipe(recipe("segment"), data)])
def test_ten_unnamed_time_points_are_segmented_one_by_one(segment):
    result = segment(np.array([0.95**t * discs(t, shift=t // 2) for t in range(10)]))
    assert (result.axes, np.bincount(result.extras["table"]["T"]).tolist()) == ("TYX", [4] * 10)
    assert "taken for time points" in result.warnings[0]


def test_an_unnamed_volume_stays_one_and_so_does_any_stack_with_a_z_step():
    z, y, x = np.mgrid[:24, :32, :64]
    balls = np.random.default_rng(0).poisson(20 + 200 * ((z - 12) ** 2 + (y - 16) ** 2 + (x % 32 - 16) ** 2 < 64))
    for result in (sr.segment(balls), sr.segment([discs()] * 5, method="kmeans", spacing=(2, 1, 1))):
        assert (result.axes, result.warnings) == ("ZYX", ())


class Labelled(np.ndarray):
    """Names its dimensions as xarray does."""

    dims = ()


@pytest.mark.parametrize(
    ("dims", "axes"),
    [(("time", "y", "x"), "TYX"), (("Y", "X", "channel"), "YXC"), (("z", "a", "b"), "ZYX"), (("a", "b", "c_"), "ZYX")],
)
def test_the_names_of_dimensions_give_the_axes(toy_recipe, dims, axes):
    named = noise(8, 9, 10).view(Labelled)
    named.dims = dims
    assert sr.segment(named, method="kmeans", spacing=(1, 1, 1) if "Z" in axes else None).axes == axes
    assert sr.run_recipe(toy_recipe() | {"axes": "PYX"}, named).axes == (axes if dims[0] != "a" else "PYX")
    assert ("T" in sr.measure(np.ones(named.shape, int), named).dtype.names) == ("T" in axes) or "C" in axes


@pytest.mark.parametrize("name", [None, *NAMES])
@pytest.mark.parametrize("zoom", [1, 2])
def test_channels_that_are_not_chosen_pass_through(tmp_path, toy_recipe, name, zoom):
    data, names = (100 * abs(noise(2, 3, 12, 14))).astype(np.uint16), tuple(map(Channel, "abc"))
    image, output = stored_image(data, "TCYX", channels=names), name and tmp_path / name
    offsets = [np.full((1, 1), offset) for offset in (1.0, 2.0, 3.0)]
    result = sr.run_recipe(toy_recipe(zoom=zoom), image, channels=[2, 0], options={"offset": offsets}, output=output)
    expected = box_mean(data.astype(np.float32), "TCYX") + np.reshape([1, 2, 3], (3, 1, 1))
    expected[:, 1] = data[:, 1]
    np.testing.assert_allclose(result.data, expected.repeat(zoom, -1), rtol=1e-5)
    np.testing.assert_array_equal(sr.run_recipe(result.recipe, image).data, result.data)
    assert not name or [channel.name for channel in sr.read_image(output).channels] == list("abc")


def test_a_function_takes_channels_and_refuses_those_that_there_are_not():
    data = abs(noise(3, 16, 16)) + 1
    result = sr.despeckle(data, axes="CYX", method="median", channels=[1])
    np.testing.assert_array_equal(result.data, [data[0], sr.despeckle(data[1], method="median").data, data[2]])
    for channels, fault in (
        ([3], "has only 3"),
        ([], "whole numbers"),
        ([0.5], "whole numbers"),
        ("0", "whole numbers"),
    ):
        with pytest.raises(ValueError, match=fault):
            sr.despeckle(data, axes="CYX", method="median", channels=channels)


def test_a_later_step_finds_its_channel_among_those_that_were_kept():
    stacks = np.random.default_rng(0).poisson(1000, (3, 3, 24, 26))
    optics = {"method": "tie-tikhonov", "wavelength": 0.55, "pixel_size": 0.2, "z_step": 2}
    before = [{"function": "retrieve_phase", "settings": optics, "only_channels": [1, 2]}]
    chain = recipe("segment", method="kmeans") | {"before": before, "takes": {"channel": 2}}
    expected = sr.segment(sr.retrieve_phase(stacks[2], **optics).data, method="kmeans").data
    np.testing.assert_array_equal(sr.run_recipe(chain, stacks, axes="CZYX").data, expected)


def test_a_recipe_has_a_limit_on_its_steps_and_is_written_in_the_current_version(toy_recipe):
    def steps(count):
        return toy_recipe(max_iter=1) | {"version": 2, "before": [{"function": "toy"}] * (count - 1)}

    assert len(parse_recipe(steps(MOST_STEPS)).steps) == MOST_STEPS
    with pytest.raises(ValueError, match="3000 steps, and the limit is 100"):
        sr.run_recipe(steps(3000), noise(8, 8))
    assert sr.run_recipe(toy_recipe(), noise(8, 8)).recipe["version"] == 2
