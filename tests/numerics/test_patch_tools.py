import numpy as np
import pytest
from scipy import fft, ndimage

from napari_sparse_recon.numerics.clustering import kmeans
from napari_sparse_recon.numerics.low_rank import firm, firm_penalty, shrink_singular_values
from napari_sparse_recon.numerics.patch_cosines import PatchCosines
from napari_sparse_recon.numerics.smoothing import LineFilter, smooth


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("shape", [(1, 9), (5, 3), (301, 257)])
def test_smoothing_matches_scipy(shape):
    image = noise(*shape)
    np.testing.assert_allclose(
        smooth(image, (2.5, 0.8)), ndimage.gaussian_filter(image, (2.5, 0.8), truncate=3), atol=1e-5
    )


def test_patch_terms_are_those_of_the_cosine_transform():
    image, terms = noise(30, 41), np.array([0, 7, 13, 2])
    coefficients = PatchCosines((4, 6), (2, 3), terms).analyse(image)
    expected = fft.dctn(image[8:12, 9:15], norm="ortho").ravel()[terms]
    np.testing.assert_allclose(coefficients[5, 4], expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 2), (31, 40), (200, 203)])
def test_all_terms_give_the_image_back(shape):
    image, transform = noise(*shape), PatchCosines((6, 8), (2, 3), np.arange(48))
    terms = transform.analyse(image)
    np.testing.assert_allclose(transform.synthesise(terms, np.exp(noise(*terms.shape[:2])), shape), image, atol=1e-4)


@pytest.mark.parametrize("nonconvexity", [0, 0.6, 0.95])
def test_firm_thresholding_is_the_proximal_map(nonconvexity):
    grid = np.linspace(-6, 6, 1201)
    penalties = np.array([firm_penalty(x, 2, nonconvexity) for x in grid])
    for value in (-5, -2.5, 0.3, 1.9, 2.05, 3):
        best = grid[np.argmin((grid - value) ** 2 / 2 + penalties)]
        assert firm(np.array(value), 2, nonconvexity) == pytest.approx(best, abs=0.011)


@pytest.mark.parametrize("shape", [(20, 50), (50, 20)])
def test_singular_values_shrink_as_with_an_svd(shape):
    left, singular, right = np.linalg.svd(noise(*shape), full_matrices=False)
    expected = left * np.interp(singular, [6, 10, 100], [0, 10, 100]) @ right
    np.testing.assert_allclose(shrink_singular_values(noise(*shape), 6, 0.6)[0], expected, atol=1e-4)


def test_kmeans_separates_clusters_and_survives_identical_points():
    truth = np.arange(900) % 3
    labels = kmeans(noise(900, 4) + 30 * np.eye(4, dtype=np.float32)[truth], 3)
    assert len(set(zip(truth, labels, strict=True))) == len(set(labels)) == 3
    assert not kmeans(np.ones((50, 2), np.float32), 4).any()


@pytest.mark.parametrize("angle", [0, 0.3, np.pi / 4, np.pi / 2, 2.0])
def test_a_line_filter_is_a_gaussian_along_its_direction(angle):
    point = np.zeros((41, 41), np.float32)
    point[20, 20] = 1
    line = LineFilter.at(angle, 4.0)
    spread, (down, across) = line(point), np.indices(point.shape) - 20
    along, aside = down * np.sin(angle) + across * np.cos(angle), down * np.cos(angle) - across * np.sin(angle)
    assert spread.sum() == pytest.approx(1)
    assert np.sqrt(np.sum(spread * along**2)) == pytest.approx(4, rel=0.03)
    assert np.sum(spread * aside**2) < 0.25
    plane = np.random.default_rng(0).random((9, 30), np.float32)
    np.testing.assert_allclose(line(plane), ndimage.convolve(plane, spread, mode="constant"), atol=1e-5)
