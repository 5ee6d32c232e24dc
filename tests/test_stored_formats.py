"""What users stored with a release opens whole in every later one. Add fixtures as needed, but never change one."""

import json
from pathlib import Path

import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.core.calibration import Optics
from napari_sparse_recon.engine.recipes.inputs import array_options
from napari_sparse_recon.engine.recipes.recipe import parse_recipe
from napari_sparse_recon.engine.recipes.recipe_file import read_recipe
from napari_sparse_recon.methods import find_method

VERSION_1 = Path(__file__).parent / "fixtures" / "version-1"
ATOMS = np.cos(np.arange(4 * 64).reshape(4, 8, 8)).astype(np.float32)


@pytest.mark.parametrize("path", sorted((VERSION_1 / "recipes").iterdir()), ids=lambda path: path.stem)
def test_a_recipe_keeps_every_setting(path):
    stored, recipe = json.loads(path.read_text()), read_recipe(path)
    settings = recipe.method.settings.parse({name: recipe.options[name] for name in stored["settings"]})
    asked = {name: value for name, value in stored["settings"].items() if name not in stored["automatic"]}
    assert settings.model_dump(mode="json").items() >= asked.items()
    assert (recipe.method.name, recipe.axes, recipe.omitted) == (path.stem, stored["axes"], ())


def test_a_recipe_keeps_its_arrays():
    np.testing.assert_array_equal(
        read_recipe(VERSION_1 / "recipes/deconvolve.json").options["psf"], np.outer([1, 2, 1], [1, 3, 2])
    )
    np.testing.assert_allclose(
        read_recipe(VERSION_1 / "recipes/super_resolve.json").options["dictionary"], ATOMS, atol=1e-7
    )


def test_a_dictionary():
    options = array_options(find_method("super_resolve"), {"dictionary": [VERSION_1 / "dictionary.npz"]})
    np.testing.assert_allclose(options["dictionary"], ATOMS, atol=1e-7)


@pytest.mark.parametrize("name", ["result.ome.tif", "result.ome.zarr"])
def test_a_result_keeps_its_values_calibration_extras_and_a_recipe_that_runs(name):
    image = sr.read_image(VERSION_1 / name)
    assert (image.axes, image.scale, image.optics) == ("CYX", (1, 0.25, 0.25), Optics((0.55, 0.55), na=0.4))
    assert (image.extras["residual"].axes, image.extras["residual"].scale) == ("ZCYX", (2, 1, 0.25, 0.25))
    with np.load(VERSION_1 / "result-values.npz") as values:
        np.testing.assert_array_equal(image.data, values["data"])
        np.testing.assert_array_equal(image.extras["residual"].data, values["residual"])
    assert image.warnings == ()
    assert parse_recipe(image.recipe).options["mask"].sum() == 79
    stack = 100 + np.arange(3 * 2 * 8 * 10).reshape(3, 2, 8, 10) % 7
    assert sr.run_recipe(VERSION_1 / name, stack).data.shape == image.data.shape
