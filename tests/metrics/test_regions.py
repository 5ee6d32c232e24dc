import math

import numpy as np
import pytest
from scipy import ndimage

from napari_sparse_recon.metrics.regions import cnr, contrast, find_regions, region_figures, sharpness, snr

ROWS = np.indices((120, 300))[0]
STEP = np.where(ROWS < 60, 50.0, 150.0)
NOISY = STEP + np.random.default_rng(0).normal(0, 10, STEP.shape)


def test_figures_of_a_noisy_step():
    assert cnr(NOISY, ROWS >= 60) == pytest.approx(15, rel=0.02)
    assert snr(NOISY, ROWS < 60) == pytest.approx(20 * math.log10(NOISY.max() / 10), abs=0.2)
    assert contrast(NOISY, ROWS >= 60, ROWS < 60) == pytest.approx(0.5, rel=0.01)


def test_sharpness_falls_with_blur_and_ignores_noise():
    edge = (ROWS == 59) | (ROWS == 60)
    assert sharpness(STEP, edge) == pytest.approx(50)
    assert sharpness(NOISY, edge) == pytest.approx(50, rel=0.03)
    assert sharpness(ndimage.gaussian_filter(STEP, 4), edge) == pytest.approx(100 / (4 * math.tau**0.5), rel=0.03)


def test_found_regions_avoid_margins_and_missing_pixels():
    image = NOISY.copy()
    image[:, :80], image[20, 200] = 0, np.nan
    regions = find_regions(image)
    assert (ROWS[regions.signal] >= 60).all()
    assert not regions.background[:, :60].any()
    assert region_figures(image, regions)["CNR"] == pytest.approx(15, rel=0.1)


@pytest.mark.parametrize("image", [np.zeros((9, 9)), np.full((9, 9), np.nan), np.ones((1, 1))])
def test_undefined_figures_are_nan(image):
    assert all(map(math.isnan, region_figures(image, find_regions(image)).values()))


def test_a_region_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        cnr(NOISY, np.ones((3, 3), bool))
