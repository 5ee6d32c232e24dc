import numpy as np
import pytest
from scipy import ndimage

from napari_sparse_recon.measuring.fills import find_fills, without_saturation
from napari_sparse_recon.measuring.hot_pixels import find_hot_pixels
from napari_sparse_recon.measuring.saturation import find_ceiling
from tests.blemishes import through_jpeg, wedge
from tests.measuring.scenes import CROWD, RIDGES, X, Y, counted

IMAGE = counted(RIDGES)
DISC = np.hypot(Y - 128, X - 128) < 30


@pytest.mark.parametrize("value", [0, 255])
@pytest.mark.parametrize(
    "region",
    [wedge(IMAGE.shape), X < 24, Y == 0, (X > 253) | (Y < 2), (abs(X - 99) < 20) & (abs(Y - 99) < 12)],
    ids=["wedge", "margin", "one line", "two margins", "missing tile"],
)
def test_an_exact_fill_is_found_exactly(region, value):
    np.testing.assert_array_equal(find_fills(np.where(region, value, IMAGE)), region)


def test_a_saturated_body_at_the_edge_is_no_fill_nor_is_its_rim_but_a_white_margin_is():
    body = counted(10 + 900 * ndimage.gaussian_filter(1.0 * (np.hypot(Y - 128, X) < 30), 1)).clip(0, 255)
    assert find_fills(body)[body < 255].any()
    assert not without_saturation(find_fills(body), body, 255).any()
    margin = np.where(X < 24, 255, IMAGE)
    np.testing.assert_array_equal(without_saturation(find_fills(margin), margin, 255), X < 24)


def test_a_slanted_fill_is_found_in_each_plane():
    region = 10 * np.arange(4)[:, None, None] > X
    np.testing.assert_array_equal(find_fills(np.where(region, 0, IMAGE)), region)


@pytest.mark.parametrize("quality", [40, 75, 95])
@pytest.mark.parametrize("value", [0, 255])
def test_a_wedge_is_found_after_jpeg(quality, value):
    region = wedge(IMAGE.shape)
    found = find_fills(through_jpeg(np.where(region, value, counted(RIDGES + 40)), quality))
    assert found[region].mean() > 0.97
    assert not found[~ndimage.binary_dilation(region, iterations=3)].any()


def test_the_corners_of_an_interpolated_rotation_are_found_with_their_soft_edge():
    inside = ndimage.rotate(np.ones_like(IMAGE), 12, order=1, mode="grid-constant")
    found = find_fills(ndimage.rotate(IMAGE + 100, 12, order=1, mode="grid-constant"))
    assert found[inside < 0.5].mean() > 0.99
    assert found[inside > 0.99].mean() < 0.02


@pytest.mark.parametrize(
    "image",
    [
        IMAGE,
        counted(RIDGES / 1000),
        counted(np.maximum(RIDGES - 35, 0)),
        (counted(RIDGES) - 45).clip(0),
        through_jpeg(counted(RIDGES / 8), 50),
        through_jpeg(IMAGE, 30),
        counted(10 + 400 * ndimage.gaussian_filter(1.0 * DISC, 2)).clip(0, 255),
        100.0 * DISC,
        np.zeros((20, 20)),
    ],
    ids=["plain", "sparse", "black", "clipped", "dark JPEG", "poor JPEG", "saturated", "drawing", "blank"],
)
def test_flat_data_are_no_fill(image):
    assert not find_fills(image).any()


@pytest.mark.parametrize("noise", [0.3, 0.4])
def test_a_background_that_is_quieter_than_one_grey_level_is_no_fill(noise):
    nuclei = ndimage.gaussian_filter(50.0 * (np.hypot(Y % 64 - 32, X % 64 - 32) < 18), 1)
    image = np.rint(3 + nuclei + np.random.default_rng(0).normal(0, noise + nuclei / 15))
    assert not find_fills(image).any()


@pytest.mark.parametrize("scene", [RIDGES, CROWD, RIDGES / 1000], ids=["ridges", "crowd", "sparse photons"])
def test_hot_pixels_are_found_alone_in_pairs_and_at_edges(scene):
    hot = np.zeros(scene.shape, bool)
    hot[[0, 20, 20, 255, 100], [0, 30, 31, 17, 255]] = True
    image = counted(scene)
    image[21, 29] = np.nan
    np.testing.assert_array_equal(find_hot_pixels(image + 20_000 * hot), hot)


def test_a_dead_pixel_is_found_in_its_own_plane():
    stack = counted(np.full((3, 40, 50), 1000))
    stack[1, 7, 9] = 0
    assert np.argwhere(find_hot_pixels(stack)).tolist() == [[1, 7, 9]]


def test_the_sharpest_real_spots_and_single_photons_are_not_hot():
    points = 1e4 * (np.random.default_rng(0).random(IMAGE.shape) < 1e-3)
    assert not find_hot_pixels(counted(10 + ndimage.gaussian_filter(points, 0.6))).any()
    pulses = np.random.default_rng(0).gamma(counted(np.full(IMAGE.shape, 0.3)) * 2, 50)
    assert find_hot_pixels(pulses).mean() < 1e-4


def test_the_hot_pixel_rule_matches_plain_numpy():
    image = IMAGE + 300 * np.random.default_rng(3).random(IMAGE.shape).astype(np.float32) * (Y % 9 + X % 7 == 0)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, "reflect"), (3, 3)).reshape(256, 256, 9)
    ring = np.sort(np.delete(windows, 4, 2), 2)
    isolated = image - ring[..., 6] > 6 * (ring[..., 6] - ring[..., 0])
    found = find_hot_pixels(image)
    assert isolated[found].all()
    assert found[isolated & (image - ring[..., 6] > 120)].all()


@pytest.mark.parametrize(
    ("image", "ceiling"),
    [
        (IMAGE, None),
        (IMAGE.clip(0, 100), 100),
        (np.where(DISC, 4095, IMAGE), 4095),
        (255.0 * DISC, None),
        (counted(RIDGES / 1000), None),
    ],
)
def test_the_ceiling(image, ceiling):
    assert find_ceiling(image) == ceiling


@pytest.mark.parametrize("height", [30, 31, 32])
def test_a_small_black_patch_is_found_in_every_row_of_one_plane_among_others(height):
    noisy = np.random.default_rng(0).normal(100, 3, (3, height, 40)).astype(np.float32)
    for top in range(height - 4):
        image = noisy.copy()
        image[1, top : top + 5, :9] = 0
        np.testing.assert_array_equal(find_fills(image), image == 0)


@pytest.mark.parametrize("share", [0.01, 0.3, 0.5, 0.9])
@pytest.mark.parametrize("gain", [1, 0.37, 40])
def test_a_ceiling_is_found_however_much_is_saturated(share, gain):
    image = gain * np.random.default_rng(0).poisson(1000 + 300 * np.sin(X / 9) * np.cos(Y / 13)).astype(np.float32)
    ceiling = np.quantile(image, 1 - share, method="lower")
    assert find_ceiling(np.minimum(image, ceiling)) == ceiling


@pytest.mark.parametrize("width", [4, 12, 25])
def test_the_flat_ground_of_a_picture_without_noise_is_no_ceiling(width):
    image = (1 - 0.5 * np.exp(-((Y - 128) ** 2 + (X - 128) ** 2) / (2 * width**2))).astype(np.float32)
    assert np.mean(image == 1) > 0.05
    assert find_ceiling(image) is None


def test_a_black_margin_does_not_make_a_saturated_body_a_fill():
    image = np.where(X < 24, 0, np.where(DISC, 4095, IMAGE))
    np.testing.assert_array_equal(without_saturation(find_fills(image), image, 4095), X < 24)
