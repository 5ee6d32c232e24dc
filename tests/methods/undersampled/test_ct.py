import numpy as np
import pytest
from scipy import ndimage
from skimage import transform

import napari_sparse_recon as sr
from napari_sparse_recon.metrics.reference import snr
from napari_sparse_recon.numerics.radon import Radon
from napari_sparse_recon.samples.undersampled import phantom
from tests.numerics import reference_solver as reference

TRUTH, ANGLES = phantom(64), np.arange(0, 180, 6.0)
SINOGRAM = transform.radon(TRUTH, ANGLES) + np.random.default_rng(0).normal(0, 0.1, (64, 30))


def back_projected(*arguments, **options):
    return sr.reconstruct_sinogram(*arguments, method="back-projection", **options).data


def test_tv_gains_three_decibels_over_scikit_image():
    best = max(snr(TRUTH, transform.iradon(SINOGRAM, ANGLES, filter_name=name)) for name in ("ramp", "cosine", "hann"))
    assert snr(TRUTH, sr.reconstruct_sinogram(SINOGRAM).data) > best + 3


def test_the_objective_of_a_slow_solver_is_reached():
    shape, angles = (9, 9), np.arange(0, 180, 20.0)
    matrix = reference.matrix_of(lambda x: Radon(9, 13, angles, 6).forward(x.astype(np.float32)), shape).astype(float)
    rays = matrix @ np.pad(np.full((3, 4), 5.0), ((3, 3), (2, 3))).ravel() + np.random.default_rng(0).normal(size=117)
    inside = np.pad(np.ones((6, 6)), (1, 2)).reshape(-1, 1)
    prior = reference.huber_sum([(0.2, [inside * d for d in reference.differences(shape)])], 1e-3)
    objective, least = reference.minimize([reference.least_squares(matrix / 3, rays / 3), prior], np.zeros(shape), 0)
    found = sr.reconstruct_sinogram(rays.reshape(9, 13), angles, circle=False, weight=0.2, noise_level=1, tol=0).data
    assert objective(found) == pytest.approx(least, rel=2e-3)


@pytest.mark.parametrize("circle", [True, False])
@pytest.mark.parametrize("window", ["ramp", "shepp-logan", "hann"])
def test_back_projection_matches_scikit_image(circle, window):
    sinogram = transform.radon(TRUTH, ANGLES, circle=circle)
    expected = transform.iradon(sinogram, ANGLES, circle=circle, filter_name=window)
    assert snr(expected, back_projected(sinogram, circle=circle, window=window)) > 25


def test_the_inner_square_of_an_object_that_fills_the_disc_is_as_good_as_in_the_disc():
    inner = np.s_[10:55, 10:55]
    square, disc = (sr.reconstruct_sinogram(SINOGRAM, ANGLES, circle=circle).data for circle in (False, True))
    assert snr(TRUTH[inner], square) > snr(TRUTH[inner], disc[inner]) - 0.5


def test_angles_in_any_order_along_either_axis_and_stacks():
    expected, order = back_projected(SINOGRAM), np.random.default_rng(0).permutation(30)
    np.testing.assert_allclose(back_projected(SINOGRAM[:, order], ANGLES[order]), expected, atol=1e-4)
    np.testing.assert_allclose(back_projected(SINOGRAM.T, ANGLES), expected, atol=1e-4)
    radiographs = sr.reconstruct_sinogram(np.stack([SINOGRAM.T] * 2, 1), method="back-projection", axes="XZY")
    slices = radiographs.data.transpose([radiographs.axes.index(axis) for axis in "ZYX"])
    np.testing.assert_allclose(slices[1], expected, atol=1e-4)


def test_the_centre_is_given_or_found():
    moved = ndimage.shift(np.pad(SINOGRAM, ((8, 8), (0, 0))), (3, 0), order=0)
    for options in ({"center": 43}, {"find_center": True}):
        assert snr(TRUTH, back_projected(moved, **options)[8:-8, 8:-8]) > snr(TRUTH, back_projected(SINOGRAM)) - 1


def test_the_residual_lies_over_the_sinogram():
    residual = sr.reconstruct_sinogram(SINOGRAM, residual=True).extras["residual"]
    assert residual.shape == SINOGRAM.shape
    assert residual.std() < 0.2


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"angles": ANGLES[1:]}, "angles lists 29"),
        ({"angles": np.radians(ANGLES)}, "radians"),
        ({"center": 99}, "center"),
    ],
)
def test_refusals(options, word):
    with pytest.raises(ValueError, match=word):
        sr.reconstruct_sinogram(SINOGRAM, **options)
