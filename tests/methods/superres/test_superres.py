import tracemalloc
from functools import cache

import numpy as np
import pytest
from scipy import ndimage
from skimage import transform

import napari_sparse_recon as sr
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods.superres.method import SuperResolution
from napari_sparse_recon.samples.retina import simulate_retina
from tests.contract import MethodContract, difference

RETINA = simulate_retina((240, 288), seed=77)
SCAN, TRUTH = RETINA.scan(np.random.default_rng(0)).astype(np.float32), RETINA.truth()


def binned(image, factor):
    return transform.downscale_local_mean(image, factor).astype(np.float32)


def error(estimate):
    return np.sqrt(np.mean((estimate - TRUTH) ** 2))


COARSE = binned(SCAN, 4)
SMALL = COARSE[13:44, :35]


@cache
def solved(factor=4, **options):
    return sr.super_resolve(binned(SCAN, factor), factor=factor, **options)


class TestContract(MethodContract):
    function = staticmethod(sr.super_resolve)
    axes = "YX"
    direct = ("despeckle-bicubic", "bicubic")

    def example(self):
        return SMALL, {"factor": 4, "max_iter": 4, "solver": "batched"}


@pytest.mark.parametrize("factor", [1, 2, 3, 4, (1, 4), (3, 2)])
def test_every_factor_beats_the_best_smoothed_bicubic(factor):
    bicubic = transform.resize(binned(SCAN, factor), SCAN.shape, order=3)
    smoothed = [ndimage.gaussian_filter(bicubic, (y, x)) for y in (0, 1, 2) for x in (1, 2, 4)]
    assert error(solved(factor).data) < 0.95 * min(map(error, smoothed))
    assert solved(factor).data.mean() == pytest.approx(SCAN.mean(), abs=0.5)


def test_the_alternatives_beat_bicubic_which_matches_scikit_image():
    for method in ("l1", "mcp"):
        assert error(solved(method=method).data) < 0.95 * error(solved(method="bicubic").data)
    expected = transform.resize(COARSE, SCAN.shape, order=3, mode="symmetric", clip=False)
    np.testing.assert_allclose(solved(method="bicubic").data, expected, atol=0.01)


@pytest.mark.parametrize("factor", [2, 4])
def test_the_layers_of_a_clean_scan_are_not_taken_for_speckle(factor):
    coarse = binned(TRUTH, factor)
    bicubic = transform.resize(coarse, TRUTH.shape, order=3)
    assert error(sr.super_resolve(coarse, factor=factor).data) < error(bicubic)


def test_small_lesions_are_kept_by_the_coding_and_the_gamma_map_points_at_them():
    centres = np.zeros(SCAN.shape, bool)
    centres[[30, 41, 22, 51, 35, 44], [30, 75, 121, 166, 210, 255]] = True
    distance = ndimage.distance_transform_edt(~centres)
    spots, coarse = distance <= 4, binned(SCAN + 70 * (distance <= 4), 4)
    result, uncoded = (sr.super_resolve(coarse, factor=4, gamma=gamma) for gamma in (None, 0.02))
    assert (result.data - TRUTH)[spots].mean() > 0.6 * 70
    assert (uncoded.data - TRUTH)[spots].mean() < 0.4 * 70
    assert (uncoded.extras["gamma"] == np.float32(0.02)).all()
    gamma = result.extras["gamma"]
    assert gamma.shape == COARSE.shape
    assert 0.02 <= gamma.min() < gamma.max() <= 1
    assert np.median(gamma[binned(centres, 4) > 0]) > 0.9
    assert np.mean(gamma[:15][distance[:60:4, ::4] > 16] > 0.2) < 0.01
    assert abs(solved().data - TRUTH)[:45].max() < 0.2 * 70


def test_the_coding_helps_and_the_first_estimate_comes_before_it():
    assert error(solved().data) < 0.99 * error(solved(gamma=0.02).data)
    assert error(solved().data) < 1.03 * error(solved(gamma=1.0).data)
    seen = []
    sr.super_resolve(SMALL, max_iter=1, callback=seen.append)
    assert [iterate.iteration for iterate in seen] == [0, 1]


def test_an_averaged_scan_agrees_with_its_input_and_beats_bicubic():
    averaged = TRUTH + np.random.default_rng(0).normal(0, 4, TRUTH.shape)
    coarse = binned(averaged, 2)
    result = sr.super_resolve(coarse)
    assert np.std(binned(result.data, 2) - coarse) < 0.3 * 2
    assert np.std(result.data - averaged) < np.std(transform.resize(coarse, TRUTH.shape, order=3) - averaged)


def test_the_published_method_codes_the_scan_itself_under_the_gamma_map_of_its_intensities():
    result = solved(method="cauchy-published", solver="batched")
    assert error(result.data) < 0.8 * error(solved(method="bicubic").data)
    gamma, labels = result.extras["gamma"], RETINA.labels[::4, ::4]
    assert gamma[(labels > 0) & (labels < 10)].mean() > 0.9 > 0.4 > gamma[:8].mean()
    assert (
        sr.super_resolve(SMALL[:8, :8], factor=4, method="cauchy-published").recipe["settings"]["solver"] == "nnc-bfgs"
    )


def test_lost_structure_is_marked_and_warned_of():
    with pytest.warns(sr.ReconstructionWarning, match="Structure was removed"):
        result = sr.super_resolve(COARSE, factor=4, strength=100, mark_lost=True)
    assert result.extras["lost"][20:45].any()
    assert not solved().warnings


def test_a_stated_blur_is_undone_and_the_residual_is_within_the_noise():
    noise = np.random.default_rng(0).normal(0, 1, (120, 144))
    coarse = binned(ndimage.gaussian_filter(TRUTH, 2), 2) + noise
    result = sr.super_resolve(coarse, blur=1.0, residual=True, max_iter=4)
    assert error(result.data) < 0.85 * error(sr.super_resolve(coarse, blur=0, max_iter=4).data)
    assert result.extras["residual"].std() < 1.3


@pytest.mark.parametrize(("factor", "coarse"), [((4, 4), COARSE), ((1, 4), SCAN[:, 2::4])])
def test_it_beats_despeckling_and_bicubic(factor, coarse):
    rival = transform.resize(sr.despeckle(coarse).data, SCAN.shape, order=3, mode="symmetric", clip=False)
    np.testing.assert_allclose(
        sr.super_resolve(coarse, factor=factor, method="despeckle-bicubic").data, rival, atol=0.01
    )
    assert error(sr.super_resolve(coarse, factor=factor).data) < 0.97 * error(rival)


def test_sloping_lines_come_apart_and_stay_continuous():
    depth = np.arange(120)[:, None] - 0.08 * np.arange(320)
    truth = 40 + 150 * sum(np.exp(-0.5 * ((depth - at) / 1.5) ** 2) for at in (40, 47))
    coarse = binned(truth, 4) + np.random.default_rng(0).normal(0, 5, (30, 80))
    columns = np.arange(20, 300)

    def contrast(image):
        line, gap = (ndimage.map_coordinates(image, [at + 0.08 * columns, columns], order=1) for at in (40, 43.5))
        return line - gap

    ours, bicubic = (
        contrast(sr.super_resolve(coarse, factor=4).data),
        contrast(transform.resize(coarse, truth.shape, 3)),
    )
    assert bicubic.min() < 0
    assert ours.min() > 0.4 * contrast(truth).mean()


def test_skipped_a_scans_are_told_from_averaged_ones():
    for coarse, expected in ((SCAN[:, 2::4], "skipped"), (binned(SCAN, (1, 4)), "averaged")):
        assert sr.super_resolve(coarse, factor=(1, 4), max_iter=1).recipe["settings"]["a_scans"] == expected
    upright = TRUTH.T[:144]
    for coarse, right in ((upright[:, 1::3], "skipped"), (binned(upright, (1, 3)), "averaged")):
        results = {kind: sr.super_resolve(coarse, factor=(1, 3), a_scans=kind).data for kind in ("skipped", "averaged")}
        assert min(results, key=lambda kind: np.std(results[kind] - upright)) == right


def test_a_slope_is_not_turned_into_a_staircase():
    ramp = np.linspace(0, 100, 60)[:, None] + np.random.default_rng(0).normal(0, 0.5, (60, 60))
    steps = np.diff(sr.super_resolve(ramp, factor=4, gamma=0.02).data[60:180].mean(axis=1))
    assert steps.std() < 0.3 * steps.mean()


@pytest.mark.parametrize("method", ["cauchy", "cauchy-published"])
def test_a_linear_scan_keeps_its_means_and_gives_no_warning(method):
    scan = np.repeat([1.0, 30.0], 50)[:, None] * np.random.default_rng(0).exponential(size=(100, 60))
    result = sr.super_resolve(scan, method=method, solver="batched")
    assert not result.warnings
    assert result.recipe["settings"]["domain"] == "linear"
    assert result.data[:80].mean() == pytest.approx(scan[:40].mean(), rel=0.04)
    assert result.data[120:].mean() == pytest.approx(scan[60:].mean(), rel=0.04)


def test_layouts_and_margins():
    expected = sr.super_resolve(SMALL, factor=(4, 2), max_iter=2).data
    turned = sr.super_resolve(SMALL.T, factor=(4, 2), depth_axis="X", max_iter=2).data
    grey = sr.super_resolve(np.stack([SMALL] * 3, axis=-1), factor=(4, 2), max_iter=2).data
    np.testing.assert_allclose(turned.T, expected, atol=0.01)
    np.testing.assert_allclose(grey, expected, atol=0.01)
    framed = sr.super_resolve(np.pad(COARSE, ((5, 0), (0, 0))), factor=4).data
    assert not framed[:20].any()
    assert error(framed[20:]) < 1.1 * error(solved().data)


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (30, 1), (2, 5)])
def test_tiny_scans(shape):
    result = sr.super_resolve(np.random.default_rng(0).normal(100, 5, shape), factor=(2, 3))
    assert result.data.shape == (2 * shape[0], 3 * shape[1])
    assert np.abs(result.data - 100).max() < 25


def test_tiles_match_the_whole_and_the_memory_estimate_is_an_upper_bound():
    wide = np.tile(binned(SCAN, 2)[40:90], (1, 5))
    job = Job.create(SuperResolution(), wide, {"factor": 2, "max_iter": 3})
    whole = Run(job)
    whole.prepare()
    tracemalloc.start()
    expected = whole.execute().data
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    estimate = job.method.memory(wide.shape, job.settings, whole.plans[0])
    assert peak < estimate
    tiled = Run(job, memory=estimate * 3 // 4)
    assert difference(tiled.execute().data, expected) < 0.02
    assert tiled.progress.pieces > 1


@pytest.mark.parametrize(
    "options",
    [
        *({"factor": factor} for factor in (0, 5, 2.5, (1, 2, 3), (2, 0), "big", None)),
        {"gamma": 0},
        {"neighbors": -1},
        {"blur": -1},
        {"dictionary": np.ones((10, 10))},
        {"dictionary": np.ones((5, 16, 16))},
    ],
)
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sr.super_resolve(SMALL, **options)
