import tracemalloc
from functools import partial

import numpy as np
import pytest
from scipy import ndimage
from skimage import restoration

import napari_sparse_recon as sr
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods.deconvolution.grid import SceneGrid, subdivided
from napari_sparse_recon.methods.deconvolution.method import Deconvolution
from napari_sparse_recon.samples.deconvolution import cytoskeleton
from tests.methods.deconvolution.scenes import error, gaussian, observe, specimen

PSF = gaussian(1.6, 1.6)
TRUTH, IMAGE = observe(specimen(110, 120), PSF)
ALGORITHMS = ["hdtv", "tv", "huber", "student-t", "tikhonov", "richardson-lucy"]


@pytest.mark.parametrize("method", ALGORITHMS)
def test_every_method_sharpens_right_up_to_the_edges(method):
    result = sr.deconvolve(IMAGE, PSF, method=method)
    rim = np.pad(np.zeros(np.array(TRUTH.shape) - 6, bool), 3, constant_values=True)
    assert result.converged
    assert error(result.data, TRUTH) < (1 if method == "student-t" else 0.85) * error(IMAGE, TRUTH)
    assert error(result.data[rim], TRUTH[rim]) < 1.1 * error(IMAGE[rim], TRUTH[rim])
    assert result.data.sum() == pytest.approx(TRUTH.sum(), rel=0.01)


@pytest.mark.parametrize("seed", [1, 2, 7])
def test_the_noise_of_a_smooth_scene_makes_no_spots_at_the_edges_or_inside(seed):
    psf, rng = gaussian(1.8, 1.8), np.random.default_rng(seed)
    scene = 30 + 70 * np.exp(-((np.indices((270, 270)) - 135) ** 2).sum(0) / 50**2)
    inside = np.s_[15:-15, 15:-15]
    image = ndimage.convolve(scene, psf)[inside] + rng.normal(size=(240, 240))
    assert np.abs(sr.deconvolve(image, psf).data - scene[inside]).max() < 2


def test_the_automatic_weight_is_near_the_best():
    errors = [error(sr.deconvolve(IMAGE, PSF, strength=strength).data, TRUTH) for strength in (1, 0.25, 0.5, 2, 4)]
    assert errors[0] < 1.06 * min(errors)


def test_richardson_lucy_starts_as_the_classic_and_stops_near_its_best():
    seen = []
    sr.deconvolve(IMAGE, PSF, method="richardson-lucy", tol=0, max_iter=50, callback=lambda it: seen.append(it.data))
    classic = restoration.richardson_lucy(IMAGE.astype(float), PSF, 2, clip=False)
    assert error(seen[1][22:-22, 22:-22], classic[22:-22, 22:-22]) < 1e-3
    stopped = sr.deconvolve(IMAGE, PSF, method="richardson-lucy").data
    assert error(stopped, TRUTH) < 1.1 * min(error(data, TRUTH) for data in seen)


@pytest.mark.parametrize("missing", [False, True])
def test_richardson_lucy_with_a_gaussian_starts_as_the_textbook_up_to_the_edges_of_a_volume(missing):
    psf = gaussian(1.3, 1.2, 1.2)
    image = observe(specimen(22, 50, 60), psf)[1].astype(float)
    image[5:7, 20:23, 30] = np.nan if missing else image[5:7, 20:23, 30]
    data, blur = np.pad(image, 12, constant_values=np.nan), partial(ndimage.convolve, weights=psf)
    x, seen = np.full(data.shape, np.nanmean(image)), np.maximum(blur(1.0 * ~np.isnan(data)), 0.02)
    for _ in range(2):  # the momentum starts with the third
        x = x * (1 + blur(np.nan_to_num(data / blur(x) - 1)) / seen)
    found = sr.deconvolve(image, psf, method="richardson-lucy", max_iter=2, offset=0, clean_psf=False).data
    np.testing.assert_allclose(found, x[12:-12, 12:-12, 12:-12], rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"degree": 3}, {"method": "richardson-lucy"}])
def test_a_volume_with_an_asymmetric_psf(options):
    psf = gaussian(1.3, 1.2, 1.2)
    psf += 0.6 * ndimage.shift(psf, (1, 2, -1), order=0)
    truth, image = observe(specimen(22, 44, 44), psf / psf.sum())
    found = sr.deconvolve(image, psf, clean_psf=False, **options).data
    assert error(found, truth) < 0.75 * error(image, truth)


def test_the_kind_of_noise_and_the_offset_are_found():
    assert (
        sr.deconvolve(observe(specimen(110, 120), PSF, 8)[1], PSF, max_iter=1).recipe["settings"]["noise"] == "gaussian"
    )
    plain, raised = sr.deconvolve(IMAGE, PSF), sr.deconvolve(2 * IMAGE + 1000, PSF)
    assert raised.recipe["settings"]["noise"] == "poisson"
    assert raised.recipe["settings"]["offset"] == pytest.approx(1000, abs=30)
    assert error((raised.data - 1000) / 2, plain.data) < 0.01


def test_smoothed_noise_is_noticed_and_not_amplified():
    truth, clean = observe(specimen(170, 170), PSF, 0)
    image = clean + ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 25, clean.shape), 0.5)
    result = sr.deconvolve(image, PSF)
    assert "correlated" in " ".join(result.notes)
    assert result.warnings == ()
    assert error(result.data, truth) < 0.8 * error(image, truth)


def test_an_image_that_is_really_negative_is_not_clipped():
    assert sr.deconvolve(observe(specimen(70, 70) - 200, PSF, 8)[1], PSF).data.min() < -150


def test_saturated_pixels_are_filled_in():
    scene = 50 + 3000 * np.exp(-(np.hypot(*np.ogrid[-30:31, -30:31]) ** 2) / 100)
    truth, image = observe(scene, PSF)
    result = sr.deconvolve(np.minimum(image, 2047), PSF)
    assert "saturated at 2047" in " ".join(result.notes)
    assert result.data.max() > 2200
    trusting = sr.deconvolve(np.minimum(image, 2047), PSF, saturation=1e9)
    assert error(result.data, truth) < 0.85 * error(trusting.data, truth)


def test_no_psf_denoises_and_nothing_wraps():
    scene = np.linspace(0, 100, 60) * np.ones((50, 1))
    noisy = scene + np.random.default_rng(0).normal(0, 5, scene.shape)
    for method, contrast in (("hdtv", 94), ("tv", 88)):  # TV flattens the ends of a ramp
        found = sr.deconvolve(noisy, method=method).data
        assert error(found, scene) < 0.4 * error(noisy, scene)
        assert found[:, -1].mean() - found[:, 0].mean() > contrast


def test_a_flat_psf_solves_a_stack_plane_by_plane():
    result = sr.deconvolve(np.stack([IMAGE, IMAGE[::-1]]), PSF)
    assert "plane by plane" in " ".join(result.notes)
    assert error(result.data[1, ::-1], result.data[0]) < 0.01


def test_a_long_z_step_ties_planes_less():
    noisy = np.random.default_rng(0).normal(0, 5, (8, 24, 24)) + 100 + 10 * (np.arange(8) % 2)[:, None, None]
    options = {"method": "tikhonov", "weight": 2, "pixel_size": 1}
    kept = [np.ptp(sr.deconvolve(noisy, z_step=step, **options).data[2:6].mean((1, 2))) for step in (1, 10)]
    np.testing.assert_allclose(kept, [10 / (1 + 8), 10 / (1 + 0.08)], atol=0.7)


@pytest.mark.parametrize("factor", [2, 3])
def test_upsampling_beats_interpolation_and_does_not_shift(factor):
    truth, fine = observe(specimen(70, 70), PSF, 0)
    coarse = fine.reshape(-1, factor, 60).mean(1) + np.random.default_rng(0).normal(0, 2, (60 // factor, 60))
    found = sr.deconvolve(coarse, gaussian(1.6 / factor, 1.6), method="huber", upsample=factor, upsample_axis="Y").data
    assert error(found, truth) < 0.75 * error(ndimage.zoom(coarse, (factor, 1), grid_mode=True, mode="nearest"), truth)
    assert np.argmin([error(ndimage.shift(found, (s, 0), mode="nearest"), truth) for s in (-0.5, 0, 0.5)]) == 1


@pytest.mark.parametrize("method", ["huber", "hdtv"])
@pytest.mark.parametrize("noise", [1, 20])
def test_upsampling_without_a_psf_beats_cubic_interpolation(method, noise):
    truth = ndimage.gaussian_filter(specimen(16, 40, 40), 0.7)
    coarse = truth.reshape(8, 2, 40, 40).mean(1) + np.random.default_rng(0).normal(0, noise, (8, 40, 40))
    cubic = ndimage.zoom(coarse, (2, 1, 1), grid_mode=True, mode="reflect")
    assert error(sr.deconvolve(coarse, method=method, upsample=2).data, truth) < error(cubic, truth)


@pytest.mark.parametrize("factor", [2, 5])
def test_the_means_of_a_cubic_are_subdivided_exactly(factor):
    fine = np.diff(np.linspace(-1, 2, 12 * factor + 1) ** 4)
    found = subdivided(fine.reshape(12, factor, 1).mean(1), (factor, 1))
    np.testing.assert_allclose(found[3 * factor : -3 * factor, 0], fine[3 * factor : -3 * factor], atol=1e-12)


@pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
def test_the_residual_is_noise(method):
    image = observe(specimen(110, 120), PSF, 8)[1]
    assert sr.deconvolve(image, PSF, method=method, residual=True).extras["residual"].std() == pytest.approx(8, rel=0.2)


@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (37, 1), (2, 3), (1, 13, 17), (2, 2, 2)])
@pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
def test_thin_and_tiny_images_keep_their_shape_and_level(shape, method):
    found = sr.deconvolve(np.random.default_rng(0).poisson(1000, shape), PSF, method=method).data
    assert found.shape == shape
    assert found.mean() == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize("method", ["hdtv", "tv", "richardson-lucy"])
def test_tiles_match_the_whole(method):
    job = Job.create(Deconvolution(), observe(specimen(200, 220), PSF)[1], {"psf": PSF, "method": method})
    tiled = Run(job, memory="1.6MB")
    assert error(tiled.execute().data, Run(job).execute().data) < 0.01
    assert tiled.progress.pieces > 1


@pytest.mark.parametrize("degree", [2, 3])
def test_a_volume_needs_at_most_twenty_copies(degree):
    psf = gaussian(1, 1, 1)
    image = observe(specimen(22, 120, 120), psf)[1].astype(np.float32)
    run = Run(Job.create(Deconvolution(), image, {"psf": psf, "degree": degree, "max_iter": 3}))
    (plan,) = run.prepare()
    Run(run.job).execute()  # compiles
    tracemalloc.start()
    run.execute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 20 * 4 * np.prod(SceneGrid.around(image.shape, plan.state.psf, plan.settings).shape)
    assert peak <= Deconvolution().memory(image.shape, plan.settings, plan) + 3 * image.nbytes


def test_the_sample_improves_from_its_optics_alone():
    sample = cytoskeleton()
    image, truth = sample.image.data[130:290, 130:290], sample.truth[130:290, 130:290]
    found = sr.deconvolve(image, **Deconvolution().calibrate(sample.image.calibration)).data
    assert error(found, truth) < 0.75 * error(image, truth)
