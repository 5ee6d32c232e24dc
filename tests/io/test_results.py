"""What a result's file keeps of its input."""

import numpy as np
import pytest

from napari_sparse_recon import read_image, run_recipe
from napari_sparse_recon.core.calibration import Channel
from napari_sparse_recon.io.stored import stored_image
from napari_sparse_recon.io.writers import write_image
from tests.io.validators import validate

COUNTS = np.random.default_rng(0).poisson(100, (2, 3, 16, 20)).astype(np.uint16)
OPTICS = {"na": 0.4, "wavelength": 0.5, "max_iter": 2}


def recipe_of(function, **settings):
    return {"format": "napari-sparse-recon recipe", "version": 1, "function": function, "settings": settings}


def result_of(folder, image, recipe, name="out.ome.tif"):
    write_image(folder / "in.ome.tif", image)
    run_recipe(recipe, folder / "in.ome.tif", output=folder / name)
    validate(folder / name)
    return read_image(folder / name)


@pytest.mark.parametrize("name", ["out.ome.tif", "out.ome.zarr"])
def test_positions_and_a_single_channel_are_kept_but_not_the_height_of_a_stack_that_is_gone(tmp_path, name):
    places, channels = [{"Z": 9, "Y": 1, "X": 2}, {"Z": 8, "Y": 3, "X": 4}], (Channel("lamp", "#ffff00"),)
    image = stored_image(COUNTS, "PZYX", {"Z": 2, "Y": 0.25, "X": 0.25}, places, channels=channels)
    result = result_of(tmp_path, image, recipe_of("retrieve_phase", residual=True, **OPTICS), name)
    assert (result.axes, result.channels) == ("PYX", channels)
    assert result.positions == ({"Y": 1, "X": 2}, {"Y": 3, "X": 4})
    assert result.extras["residual"].positions == image.positions


@pytest.mark.parametrize(
    ("recorded", "recipe", "scale"),
    [
        ({}, recipe_of("deconvolve", pixel_size=0.2, z_step=0.7, **OPTICS), (0.7, 0.2, 0.2)),
        ({"Z": 1, "Y": 0.3, "X": 0.3}, recipe_of("deconvolve", pixel_size=0.2, **OPTICS), (1, 0.2, 0.2)),
        ({"Z": 1, "Y": 0.201, "X": 0.2}, recipe_of("deconvolve", **OPTICS), (1, 0.201, 0.2)),
        ({}, recipe_of("segment", spacing=[3, 2, 1]), (3, 2, 1)),
    ],
)
def test_a_voxel_size_that_was_typed_is_the_results(tmp_path, recorded, recipe, scale):
    result = result_of(tmp_path, stored_image(COUNTS[0], "ZYX", recorded), recipe)
    assert (result.scale, result.units) == (scale, ("µm",) * 3)
