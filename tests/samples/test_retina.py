import numpy as np
import pytest

from napari_sparse_recon.samples.retina import LAYERS, coarse_retina, retina_volume, simulate_retina

RETINA = simulate_retina((160, 200), seed=1)


def test_layers_are_ordered_and_thin_at_the_fovea():
    assert (np.diff(RETINA.boundaries, axis=0) > 0).all()
    assert set(np.unique(RETINA.labels)) == set(range(len(LAYERS)))
    thickness = RETINA.boundaries[-1] - RETINA.boundaries[0]
    assert thickness[80:120].min() < 0.75 * np.median(thickness)


def test_truth_is_the_average_of_many_scans():
    rng = np.random.default_rng(0)
    error = np.mean([RETINA.scan(rng) for _ in range(60)], axis=0) - RETINA.truth()
    assert abs(error.mean()) < 0.6
    assert error.std() < 4


def test_speckle_is_fully_developed_and_correlated():
    ratio = RETINA.intensity(np.random.default_rng(0), (1.0, 0.0)) / RETINA.mean_intensity((1.0, 0.0))
    assert (ratio.mean(), ratio.std()) == pytest.approx((1, 1), abs=0.04)
    assert np.corrcoef(ratio[1:].ravel(), ratio[:-1].ravel())[0, 1] == pytest.approx(np.exp(-0.5), abs=0.05)
    assert np.corrcoef(ratio[:, 1:].ravel(), ratio[:, :-1].ravel())[0, 1] == pytest.approx(0, abs=0.03)


def test_samples_match_their_truth():
    volume, coarse = retina_volume(scans=3, shape=(64, 80)), coarse_retina()
    assert volume.image.data.shape == volume.truth.shape == (3, 64, 80)
    assert tuple(4 * size for size in coarse.image.data.shape) == coarse.truth.shape
