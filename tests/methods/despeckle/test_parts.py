from itertools import islice

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.methods.despeckle import filters
from napari_sparse_recon.methods.despeckle.low_rank import LowRankSparse, speckle_edge
from napari_sparse_recon.methods.despeckle.sparse import sparse_term
from napari_sparse_recon.methods.oct.motion import flattening_shifts, register
from napari_sparse_recon.methods.oct.speckle import measure_speckle, white_speckle
from napari_sparse_recon.samples.retina import simulate_retina

RETINA = simulate_retina((200, 320), seed=3)


def scan(seed=0):
    return RETINA.scan(np.random.default_rng(seed)).astype(np.float32)


def planted():
    rng = np.random.default_rng(0)
    low_rank = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 60))
    return low_rank, low_rank + 10 * (rng.random((40, 60)) < 0.04) + rng.normal(0, 0.01, (40, 60))


def test_alternation_descends_and_finds_a_planted_low_rank_part():
    low_rank, observed = planted()
    problem = LowRankSparse(2.0, 0.2, 0.6)
    iterates = list(islice(problem.alternate(observed, np.zeros_like(observed)), 80))
    assert (np.diff([problem.objective(observed, iterate) for iterate in iterates]) < 1e-9).all()
    assert np.linalg.norm(iterates[-1] - low_rank) < 0.03 * np.linalg.norm(low_rank)


def test_the_published_parameters_run_the_published_iteration():
    image = scan()[60:140, :100].astype(float)
    x = (image - image.min()) / np.ptp(image)
    sparse = multiplier = 0
    for _ in range(4):
        u, s, vt = np.linalg.svd(x - sparse - multiplier, full_matrices=False)
        low_rank = u * np.minimum(s, np.maximum((s - 5) / 0.4, 0)) @ vt
        rest = x - low_rank - multiplier
        sparse = np.sign(rest) * np.maximum(abs(rest) - 0.1, 0)
        multiplier = multiplier + low_rank + sparse - x
    expected = low_rank * np.ptp(image) + image.min()
    np.testing.assert_allclose(
        sr.despeckle(image, method="elrpsd-published", max_iter=4, tol=0).data, expected, atol=0.05
    )
    expected += ndimage.gaussian_filter(image - expected, 24, truncate=3)
    published = {"rank_threshold": 5, "sparse_threshold": 0.1, "admm_penalty": 1, "flatten": False}
    result = sr.despeckle(image, method="elrpsd", **published, max_iter=4, tol=0)
    np.testing.assert_allclose(result.data, expected, atol=0.05)


def test_the_sparse_term_finds_planted_shapes_at_their_heights_and_nothing_in_noise():
    rows, columns = np.indices((90, 120))
    noise, one = np.random.default_rng(0).normal(size=rows.shape).astype(np.float32), np.ones(rows.shape, np.float32)
    assert not sparse_term(noise, one, white_speckle(1)).any()
    spot, shadow = np.hypot(rows - 20, columns - 30) <= 3, (abs(rows - 50) < 25) & (abs(columns - 90) <= 2)
    found = sparse_term(noise + 3 * spot - 1.5 * shadow, one, white_speckle(1))
    assert found[spot].mean() == pytest.approx(3, rel=0.3)
    assert found[shadow].mean() == pytest.approx(-1.5, rel=0.4)
    assert not found[45:, :70].any()


def test_elrpsd_stops_near_its_limit_and_flattening_helps():
    result = sr.despeckle(scan(), method="elrpsd")
    assert result.converged
    assert np.std(result.data - sr.despeckle(scan(), method="elrpsd", tol=0, max_iter=25).data) < 0.3
    curved = sr.despeckle(scan(), method="elrpsd", flatten=False)
    assert np.std(result.data - RETINA.truth()) < 0.97 * np.std(curved.data - RETINA.truth())


@pytest.mark.parametrize("grain", [0, 0.8])
def test_the_edge_is_just_above_the_largest_singular_value_of_speckle(grain):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 300)), grain).astype(np.float32)
    edge = speckle_edge(measure_speckle(noise, np.ones(noise.shape, bool), 0), noise.shape)
    assert 0.95 < edge / np.linalg.norm(noise, 2) < 1.25


def test_registration_undoes_a_tilt_and_a_sideways_step():
    rows, columns = np.indices((200, 320))
    where = [rows + 9 - columns / 25, columns - 10]
    moving = ndimage.map_coordinates(RETINA.truth(), where, order=1, mode="nearest")
    noise = np.random.default_rng(1).normal(0, 10, moving.shape).astype(np.float32)
    moved, inside = register(scan(), moving + noise, np.ones(moving.shape, bool))
    assert 0.9 < inside.mean() < 0.98
    assert np.std((moved - RETINA.truth())[inside]) < 11


def test_flattening_levels_the_pigment_epithelium():
    level = RETINA.boundaries[-1] + flattening_shifts(scan())
    assert np.median(np.abs(level - np.median(level))) < 0.25 * RETINA.boundaries[-1].std()


def test_filters_match_their_definitions(monkeypatch):
    monkeypatch.setattr(filters, "_WORK", 500)
    image = scan()[90:120, :25]
    np.testing.assert_array_equal(filters.median(image, 2), ndimage.median_filter(image, 5))
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, 2, "symmetric"), (5, 5))
    distance = np.sum((np.indices((5, 5)) - 2) ** 2, axis=0)
    weights = np.exp(-distance / 2 - (windows - image[..., None, None]) ** 2 / (2 * 30**2))
    expected = np.sum(weights * windows, axis=(2, 3)) / weights.sum((2, 3))
    np.testing.assert_allclose(filters.bilateral(image, 2, np.full_like(image, 30)), expected, rtol=1e-4)
