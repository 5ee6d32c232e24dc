import itertools

import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods.segment.method import Segmentation
from napari_sparse_recon.samples.retina import simulate_retina


def mean_dice(a, b):
    return np.mean([2 * np.sum((a == k) & (b == k)) / (np.sum(a == k) + np.sum(b == k)) for k in range(1, 5)])


def test_kmeans_finds_the_best_of_all_partitions():
    image = np.random.default_rng(0).integers(0, 12, (6, 7)) ** 2

    def squared_error(labels):
        return sum(image[labels == k].var() * np.sum(labels == k) for k in np.unique(labels))

    best = min(squared_error(np.digitize(image, cuts)) for cuts in itertools.combinations(np.unique(image)[1:], 2))
    result = sr.segment(image, method="kmeans", classes=3)
    assert squared_error(result.data) == pytest.approx(best)
    assert (np.diff(result.extras["table"]["mean"]) > 0).all()


def test_kmeans_in_tiles_equals_the_whole():
    image = np.random.default_rng(0).random((200, 200))
    run = Run(Job.create(Segmentation(), image, {"method": "kmeans"}), memory=5_000_000)
    np.testing.assert_array_equal(run.execute().data, sr.segment(image, method="kmeans").data)
    assert run.progress.pieces > 1


@pytest.mark.parametrize("shape", [(60, 70), (12, 30, 34)])
def test_chan_vese_recovers_four_noisy_phases_in_order_of_brightness(shape):
    *_, y, x = np.indices(shape)
    truth = np.array([[3, 1], [2, 4]])[(y > shape[-2] / 2) * 1, (x + 0.3 * y > shape[-1] * 0.6) * 1]
    image, steps = truth + np.random.default_rng(0).normal(0, 0.5, shape), []
    result = sr.segment(image, method="chan-vese", callback=steps.append)
    assert result.converged
    assert mean_dice(result.data, truth) > 0.96 > 0.8 > mean_dice(sr.segment(image, method="kmeans").data, truth)
    assert (steps[0].data != result.data).any()


@pytest.mark.parametrize(("weight", "kept"), [(0.7, True), (1.4, False)])
def test_chan_vese_drops_a_disc_whose_border_costs_more_than_it_explains(weight, kept):
    """Between neighbouring phases of contrast c, a disc of radius r pays for itself while μ < c²r/2."""
    y, x = np.indices((80, 160))
    image = x // 40 + 1.0 * (np.hypot(y - 40, x - 60) < 6)
    result = sr.segment(image, method="chan-vese", weight=weight * 3 / image.var(), tol=1e-5, max_iter=1500)
    assert result.data[40, 60] == 2 + kept


def test_despeckling_first_helps_both():
    retina = simulate_retina((200, 260), seed=1)
    raw, truth = retina.scan(np.random.default_rng(1)), sr.segment(retina.truth(), method="kmeans").data
    clean = sr.despeckle(raw).data
    for method in ("kmeans", "chan-vese"):
        after = sr.segment(clean, method=method)
        before = sr.segment(raw, method=method, weight=after.recipe["settings"]["weight"])
        assert mean_dice(after.data, truth) > max(0.85, mean_dice(before.data, truth) + 0.1)
