"""Intensities: saturated, dim, dark, and beside much brighter ones."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from tests.methods.deconvolution.scenes import error, gaussian, observe, specimen

PSF = gaussian(1.4, 1.4)
every_method = pytest.mark.parametrize("method", ["hdtv", "tv", "huber", "student-t", "tikhonov", "richardson-lucy"])


@every_method
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_saturated_body_is_no_darker_than_the_ceiling(method, ndim):
    distance = np.sqrt(sum(line**2 for line in np.ogrid[(slice(-18, 19),) * ndim]))
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(10 + 300.0 * (distance < 11), 1.3))
    found = sr.deconvolve(image.clip(0, 255), fwhm=3, fwhm_z=3, method=method, tol=2e-3).data
    assert 250 < found[distance < 6].mean() < 400


@every_method
def test_dim_regions_keep_their_light(method):
    rng = np.random.default_rng(0)
    light = (0.02 + 10 * ndimage.gaussian_filter(1.0 * (rng.random((128, 256)) < 0.004), 2.1)) * np.repeat([1, 20], 128)
    image = rng.poisson(light)
    found = sr.deconvolve(image, PSF, method=method).data
    for region in (np.s_[:, :96], np.s_[:, 160:]):
        assert found[region].mean() == pytest.approx(image[region].mean(), rel=0.04)


@pytest.mark.parametrize("method", ["hdtv", "tv", "richardson-lucy"])
def test_a_dim_half_is_restored_as_well_beside_a_bright_one_as_alone(method):
    truth, image = observe(specimen(120, 240) * np.repeat([0.05, 5], 120), PSF)
    whole, alone = (sr.deconvolve(a, PSF, method=method).data[:, :90] for a in (image, image[:, :100]))
    assert error(whole, truth[:, :90]) < 1.15 * error(alone, truth[:, :90])


@pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
def test_a_dark_frame_stays_at_its_offset(method):
    frame = np.random.default_rng(0).normal(100, 5, (96, 96))
    assert sr.deconvolve(frame, PSF, offset=100, method=method).data.mean() == pytest.approx(100, abs=0.25)


@pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
def test_a_photomultiplier_stack_gets_quieter_and_keeps_its_baseline(method):
    rng = np.random.default_rng(0)
    light = 0.2 + 3000 * ndimage.gaussian_filter(1.0 * (rng.random((8, 72, 72)) < 2e-4), (1, 1.5, 1.5))
    image = 700 + rng.gamma(2 * rng.poisson(light), 500) + rng.normal(0, 60, light.shape)
    result = sr.deconvolve(image, fwhm=2.5, fwhm_z=2, method=method)
    found, baseline = result.data, result.recipe["settings"]["offset"]
    assert baseline == pytest.approx(700, abs=40)
    assert baseline <= found.min() < 700 + 1000 * light.min()
    assert found[light < 0.21].std() < 0.4 * image[light < 0.21].std()


@pytest.mark.parametrize("options", [{}, {"method": "richardson-lucy"}, {"upsample": 2, "upsample_axis": "X"}])
def test_a_slanted_fill_is_kept_and_hides_neither_the_offset_nor_the_level_beside_it(options):
    (y, x), scene = np.indices((120, 120)), np.pad(specimen(130, 70), ((0, 0), (60, 0)), constant_values=40)
    image = np.where(x < 10 + y / 5, 0, observe(scene, PSF)[1] + 500)
    result = sr.deconvolve(image, PSF, **options)
    found = result.data[:, :: options.get("upsample", 1)]
    assert not found[image == 0].any()
    assert found[(image > 0) & (x < 14 + y / 5)] == pytest.approx(540, abs=12)
    assert result.recipe["settings"]["offset"] == pytest.approx(500, abs=20)


def test_richardson_lucy_follows_strength_and_max_iter():
    image = observe(specimen(80, 80), PSF)[1]
    sharp, usual, soft = (sr.deconvolve(image, PSF, method="richardson-lucy", strength=s) for s in (0.25, 1, 4))
    assert sharp.iterations == pytest.approx(2 * usual.iterations, rel=0.2)
    assert np.diff(sharp.data).std() > np.diff(usual.data).std() > np.diff(soft.data).std()
    assert sr.deconvolve(image, PSF, method="richardson-lucy", max_iter=260).iterations == 260


def test_a_kernel_that_sums_to_zero_is_refused():
    with pytest.raises(ValueError, match="cancel out"):
        sr.deconvolve(specimen(30, 30), np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]))


@pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
def test_a_half_saturated_frame_is_known_as_such_and_warns_but_a_few_peaks_do_not(method):
    rng = np.random.default_rng(0)
    light = np.exp(5 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 4))
    series = np.array([rng.poisson(1000 * light / np.quantile(light, 1 - share)) for share in (0.5, 0.005, 0.1)])
    result = sr.deconvolve(series.clip(0, 1000), PSF, axes="TYX", method=method)
    (warning,) = result.warnings
    assert warning.startswith("At T=0, T=2: Up to 50% of a frame or tile is saturated")
    assert warning.figures["share"] == pytest.approx(np.mean(series[0] >= 1000))
    assert sr.deconvolve(series[0].clip(0, 1000), PSF, method=method).recipe["settings"]["saturation"] == 1000
