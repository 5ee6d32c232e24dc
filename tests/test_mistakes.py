"""What a newcomer might pass to the public functions."""

from pathlib import Path

import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.io.stored import stored_image

IMAGE = np.random.default_rng(0).normal(100, 5, (24, 28)) + 50 * np.pad(np.ones((10, 10)), ((7, 7), (9, 9)))
OPTICS = {"z": [-1, 1], "wavelength": 0.5, "pixel_size": 0.2}


@pytest.mark.parametrize(
    ("function", "data", "options", "message"),
    [
        ("deconvolve", Path("cells.tif"), {}, "not a path: read the file with read_image"),
        ("deconvolve", stored_image(IMAGE, "YX"), {}, r"pass the image's \.data"),
        ("deconvolve", None, {}, "not a NoneType"),
        ("deconvolve", IMAGE, {"upsample": True}, "^upsample cannot be True"),
        ("despeckle", IMAGE, {"neighbors": np.True_}, "^neighbors cannot be True"),
        ("despeckle", IMAGE, {"callback": 3}, "^callback must"),
        ("deconvolve", IMAGE, {"noise_level": 1e-30}, "^noise_level"),
        ("reconstruct_fourier", IMAGE, {"noise_level": 1e-30, "pattern": "radial"}, "^noise_level"),
        ("reconstruct_sinogram", IMAGE, {"noise_level": 1e-30}, "^noise_level"),
        ("segment", IMAGE, {"diameter": 10_000, "spacing": 0.2}, "^diameter is wider"),
        ("segment", IMAGE, {"seeds": 3}, "^seeds must"),
        ("segment", IMAGE, {"seeds": [[1, 2], [3]]}, "^seeds must"),
        ("retrieve_phase", [IMAGE, IMAGE], {"empty_field": 0 * IMAGE, **OPTICS}, "^empty_field must"),
        ("retrieve_phase", [IMAGE, IMAGE], OPTICS | {"pixel_size": 200}, "^pixel_size .* nanometres"),
        ("retrieve_phase", [IMAGE, IMAGE], OPTICS | {"pixel_size": 2e-7}, "^pixel_size .* metres"),
        ("denoise_flow", [IMAGE, IMAGE], {"divergence_weight": 1e30}, "^divergence_weight"),
        ("read_image", "cells.tif", {"series": "1"}, "^series must"),
    ],
)
def test_a_mistake_is_named(function, data, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(sr, function)(data, **options)


@pytest.mark.parametrize("function", ["deconvolve", "segment"])
def test_a_colour_picture_is_not_taken_for_a_volume_three_pixels_wide(function):
    picture, solve = np.stack([IMAGE, IMAGE[::-1] / 2, IMAGE / 9], -1), getattr(sr, function)
    result = solve(picture, max_iter=3)
    assert result.axes == "YXS"
    np.testing.assert_allclose(result.data[..., 1], solve(picture[..., 1], max_iter=3).data, rtol=1e-4)


def test_an_input_without_data_does_not_pass_for_a_dark_one():
    assert "every value is missing" in sr.despeckle(IMAGE * np.nan).warnings[0]
    assert "missing" not in " ".join(sr.despeckle(IMAGE * 0).warnings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [2.0**-100, 2.0**90])
def test_outlines_do_not_depend_on_an_extreme_scale(scale):
    np.testing.assert_array_equal(sr.segment(IMAGE * scale).data, sr.segment(IMAGE).data)


def test_an_enormous_weight_flattens_a_flow():
    field = np.stack([IMAGE, IMAGE[::-1]])
    assert sr.denoise_flow(field, weight=1e24, max_iter=3).data.std() < field.std() / 4


@pytest.mark.parametrize(("wavelength", "z_step"), [(0.55, 5e3), (1e-4, 1e5)])
def test_large_pixels_pass_where_they_are_real(wavelength, z_step):
    """By the transport of intensity, a wave of phase has this much contrast. It must come back at its true height."""
    period = 16 * 50
    phase = np.tile(0.2 * np.cos(2 * np.pi * 50 * np.arange(64) / period), (64, 1))
    contrast = 2 * np.pi * wavelength * z_step / period**2 * phase
    optics = {"wavelength": wavelength, "z": [-z_step, z_step], "pixel_size": 50, "boundary": "periodic"}
    result = sr.retrieve_phase([1 - contrast, 1 + contrast], **optics, method="tie-tikhonov")
    np.testing.assert_allclose(result.data - result.data.mean(), phase, atol=0.01)


def test_a_flow_in_the_home_folder_runs_by_name_or_as_read(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    np.savez(tmp_path / "flow.npz", u=IMAGE, v=IMAGE[::-1], mask=IMAGE > 90)
    flow = sr.read_flow("~/flow.npz")
    expected = sr.denoise_flow(flow.data, mask=flow.mask, method="leray")
    recipe = expected.recipe | {"settings": {"method": "leray"}, "arrays": {}}
    for source in (flow, "~/flow.npz"):
        np.testing.assert_array_equal(sr.run_recipe(recipe, source).data, expected.data)
