import numpy as np
import pytest
from scipy import ndimage
from skimage import data, metrics

from napari_sparse_recon.metrics.reference import misfits, psnr, regressed_snr, snr, ssim, whiteness

TRUTH = data.camera()[:128, 150:300].astype(np.float32)
NOISE = np.random.default_rng(0).normal(0, 10, TRUTH.shape).astype(np.float32)


def test_psnr_and_ssim_agree_with_scikit_image():
    noisy = TRUTH + NOISE
    assert psnr(TRUTH, noisy, 255) == pytest.approx(metrics.peak_signal_noise_ratio(TRUTH, noisy, data_range=255))
    assert ssim(TRUTH, noisy, 255) == pytest.approx(
        metrics.structural_similarity(TRUTH, noisy, data_range=255), abs=1e-5
    )


def test_snr_by_hand_without_missing_pixels():
    assert snr(np.array([6.0, 8.0, np.nan, 1.0]), np.array([6.0, 9.0, 5.0, np.nan])) == pytest.approx(20)
    assert snr(TRUTH, TRUTH) == np.inf


def test_regressed_snr_forgives_gain_and_offset():
    estimate = 3 - 0.5 * (TRUTH + NOISE)
    fitted = np.polyval(np.polyfit(estimate.ravel().astype(float), TRUTH.ravel(), 1), estimate)
    assert regressed_snr(TRUTH, estimate) == pytest.approx(snr(TRUTH, fitted), abs=1e-3)


def test_whiteness_of_a_three_point_mean_is_a_third():
    assert whiteness(NOISE) == pytest.approx(1, abs=0.02)
    assert whiteness(ndimage.uniform_filter(NOISE, 3)) == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize("grain", [0, 1])
def test_the_misfit_is_least_for_the_result_that_removes_just_the_noise(grain):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 200)), grain)
    lost = np.zeros(noise.shape)
    lost[90:100] = 3 * noise.std()
    right, timid, harsh = misfits([noise, noise / 2, noise + lost], is_speckle=True)
    assert (right, timid) == pytest.approx((1, 2), rel=0.1)
    assert harsh > 1.5
    assert misfits([noise, noise / 100, noise], is_speckle=False)[1] == 1
