"""Each estimate is compared with the noise that was in fact added."""

import numpy as np
import pytest
from scipy import ndimage

from napari_sparse_recon.measuring.fine_noise import measure_fine_noise
from napari_sparse_recon.measuring.noise import coarse_noise_level, measure_noise
from tests.blemishes import shifted, through_jpeg, wedge
from tests.measuring.scenes import CROWD, RIDGES, X, Y, counted

WHITE = np.random.default_rng(0).normal(size=RIDGES.shape)


def test_gaussian_and_photon_noise_are_told_apart():
    rng, scene = np.random.default_rng(0), 5 + 200 * np.outer(np.hanning(200), np.hanning(200))
    for measure in (measure_fine_noise, measure_noise):
        even = measure(scene + rng.normal(0, 4, scene.shape))
        assert (even.level, even.gain) == (pytest.approx(4, rel=0.03), 0)
        photons = measure(2.5 * rng.poisson(scene) + 100)
        assert (photons.gain, photons.zero) == (pytest.approx(2.5, rel=0.08), pytest.approx(100, abs=3))
        assert measure(rng.poisson(scene / 100).astype(float)).gain == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("scene", [RIDGES, CROWD, RIDGES / 1000], ids=["ridges", "crowd", "sparse photons"])
def test_white_noise_is_white_whatever_the_specimen(scene):
    noise = measure_noise(counted(scene))
    assert noise.level == pytest.approx(np.sqrt(scene.mean()), rel=0.1)
    assert (noise.correlation, noise.coarse_factor) == ((0, 0), 1)


@pytest.mark.parametrize("scene", [RIDGES, CROWD], ids=["ridges", "crowd"])
@pytest.mark.parametrize(
    "process",
    [shifted, lambda a: shifted(a, order=3), lambda a: shifted(a, 0.4).round(), lambda a: ndimage.zoom(a, (1, 4))],
    ids=["linear", "cubic", "rounded", "oversampled sideways"],
)
def test_interpolated_noise(scene, process):
    image = process(counted(scene).astype(float))
    error, noise = image - process(scene), measure_noise(image)
    assert noise.level == pytest.approx(error.std(), rel=0.15)
    neighbours = [np.mean(error[1:] * error[:-1]), np.mean(error[:, 1:] * error[:, :-1])] / error.var()
    np.testing.assert_allclose(noise.correlation, neighbours, atol=0.06)
    local_means = ndimage.uniform_filter(ndimage.uniform_filter(error, 3), 3) * 81 / 19
    assert noise.level * noise.coarse_factor == pytest.approx(local_means.std(), rel=0.2)


def test_smooth_noise_under_a_white_floor_is_measured_at_its_coarse_level():
    scene = 100 + 80 * np.sin(X / 30) * np.cos(Y / 45)
    image = scene + 60 * ndimage.gaussian_filter(WHITE, 0.9) + np.random.default_rng(1).normal(0, 3, scene.shape)
    noise = measure_noise(image)
    assert noise.level * noise.coarse_factor < 30
    assert coarse_noise_level(image, noise) == pytest.approx(60, rel=0.15)


@pytest.mark.parametrize("scene", [RIDGES, CROWD], ids=["ridges", "crowd"])
def test_a_dense_specimen_is_not_taken_for_coarse_noise(scene):
    image = shifted(counted(scene).astype(float))
    assert coarse_noise_level(image, measure_noise(image)) == pytest.approx(np.sqrt(scene.mean()), rel=0.2)


def test_overlapping_windows():
    added = ndimage.uniform_filter(20 * WHITE, 4)
    noise = measure_noise(RIDGES + added)
    assert (noise.level, noise.correlation) == (pytest.approx(5, rel=0.1), pytest.approx((0.75, 0.75), abs=0.04))


@pytest.mark.parametrize("quality", [50, 75, 90])
def test_jpeg_hides_the_noise_from_the_finest_detail_only(quality):
    image = through_jpeg(counted(RIDGES), quality)
    assert measure_noise(image).level == pytest.approx(np.std(image - RIDGES), rel=0.35)


def test_a_specimen_without_noise_is_not_taken_for_correlated_noise():
    assert measure_noise(RIDGES + 1e-3 * WHITE).level < 0.1


def test_the_variance_follows_the_brightness():
    noise = measure_noise(counted(RIDGES))
    np.testing.assert_allclose(noise.gain * (RIDGES - noise.zero), RIDGES, rtol=0.16)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda a: a + counted(3e4 * np.exp(-(np.hypot(Y - 40, X - 40) ** 2) / 8)),
        lambda a: a + 6e4 * (np.random.default_rng(2).random(a.shape) < 0.005),
        lambda a: np.where(wedge(a.shape, 0.5), 0, a),
        lambda a: np.where(wedge(a.shape, 0.5), 4095, a),
        lambda a: np.where(np.hypot(Y - 90, X - 90) < 25, 4095, a),
        lambda a: np.where(X < 60, np.nan, a),
    ],
    ids=["bead", "hot pixels", "zero fill", "white fill", "saturated patch", "missing"],
)
def test_a_blemish_does_not_move_the_estimate(spoil):
    clean, spoilt = measure_noise(counted(RIDGES)), measure_noise(spoil(counted(RIDGES)))
    assert (spoilt.level, spoilt.gain) == pytest.approx((clean.level, clean.gain), rel=0.08)
    assert spoilt.correlation == (0, 0)


@pytest.mark.parametrize(
    "image", [np.zeros((40, 40)), np.full((3, 30, 30), np.nan), np.ones((1, 1)), np.ones((2, 500))]
)
def test_an_image_with_nothing_to_measure_has_no_noise(image):
    assert measure_noise(image).level == 0


@pytest.mark.parametrize("photons", [0.1, 0.5])
def test_the_baseline_and_the_gain_of_a_photomultiplier(photons):
    rng = np.random.default_rng(0)
    pulses = rng.gamma(2 * rng.poisson(photons, (4, 128, 128)), 500)
    noise = measure_noise((700 + pulses + rng.normal(0, 60, pulses.shape)).round().astype(np.float32))
    assert noise.baseline == pytest.approx(700, abs=30)
    assert noise.level == pytest.approx(np.hypot(pulses.std(), 60), rel=0.15)
    assert measure_noise(rng.poisson(700, (128, 128)).astype(np.float32)).baseline is None
