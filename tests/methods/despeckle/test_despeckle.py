import tracemalloc
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from napari_sparse_recon.methods.despeckle.method import Despeckling
from napari_sparse_recon.samples.retina import retina_volume, simulate_retina
from tests.contract import MethodContract, difference

METHODS = ["grouped-elrpsd", "elrpsd", "median", "bilateral"]
RETINA = simulate_retina((240, 448), seed=2)
SCAN, TRUTH = RETINA.scan(np.random.default_rng(0)), RETINA.truth()
SMALL = SCAN[70:171, :133]


@cache
def cleaned(method="grouped-elrpsd"):
    return sr.despeckle(SCAN, method=method).data


def error(estimate, truth=TRUTH):
    return np.sqrt(np.mean((estimate - truth) ** 2))


class TestContract(MethodContract):
    function = staticmethod(sr.despeckle)
    axes = "YX"
    direct = ("grouped-elrpsd", "median", "bilateral")

    def example(self):
        return SMALL.astype(np.float32), {}


def test_the_default_beats_the_others_and_the_best_gaussian_filter():
    gaussians = [ndimage.gaussian_filter(SCAN.astype(float), (y, x)) for y in (1, 1.5, 2) for x in (2, 3, 5)]
    others = [error(cleaned(method)) for method in METHODS[1:]]
    assert max(others) < error(SCAN) / 2
    assert error(cleaned()) < 0.92 * min(others)
    assert error(cleaned()) < 0.8 * min(map(error, gaussians))


@pytest.mark.parametrize("step", [70, -70])
def test_small_lesions_and_cysts_are_kept(step):
    centres = np.zeros(SCAN.shape, bool)
    columns = np.arange(40, 420, 60)
    centres[RETINA.boundaries[5:7, columns].mean(axis=0).astype(int), columns] = True
    spots = ndimage.distance_transform_edt(~centres) <= 4
    assert (sr.despeckle(SCAN + step * spots).data - cleaned())[spots].mean() / step > 0.65


def test_vessel_shadows_are_kept():
    deep = (RETINA.labels > 2) & (RETINA.labels < 10)
    depth = np.roll(TRUTH, 12, axis=1)[RETINA.shadows & deep].mean() - TRUTH[RETINA.shadows & deep].mean()
    assert (cleaned() - TRUTH)[RETINA.shadows & deep].mean() < 0.3 * depth


@pytest.mark.parametrize("grain", [0.5, 1.5])
def test_nothing_is_invented_in_pure_speckle_even_at_the_edges(grain):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(2, 220, 260)), (0, grain, grain))
    scan = np.log(np.sum(field**2, axis=0))[10:-10, 10:-10]
    result = sr.despeckle(scan).data
    assert result.std() < ndimage.gaussian_filter(scan, 4).std()
    assert np.quantile(np.abs(result - scan.mean()), 0.999) < 0.5 * scan.std()


@pytest.mark.parametrize("method", METHODS)
def test_region_means_are_unbiased_on_both_scales(method):
    levels = np.repeat([1.0, 30.0, 5.0], 70)[:, None]
    linear = levels * np.random.default_rng(0).exponential(size=(210, 150))
    for scan, domain in ((linear, "linear"), (np.log(linear) + 10, "log")):
        result = sr.despeckle(scan, method=method)
        assert result.recipe["settings"]["domain"] == domain
        assert result.notes[0].startswith(domain)
        for band in np.s_[5:60, 80:130, 150:205]:
            allowed = 0.03 * scan[band].mean() if domain == "linear" else 0.03
            assert result.data[band].mean() == pytest.approx(scan[band].mean(), abs=allowed)


def test_the_domain_can_be_overridden():
    result = sr.despeckle(SMALL, domain="linear")
    assert result.notes[0] == "linear scale"
    assert difference(result.data, sr.despeckle(SMALL).data) > 0.005


@pytest.mark.parametrize("method", METHODS)
def test_a_larger_weight_is_smoother(method):
    results = [sr.despeckle(SMALL, method=method, weight=weight).data for weight in (0.25, 1, 4)]
    roughness = [np.abs(np.diff(result)).mean() for result in results]
    assert roughness[0] > roughness[1] > roughness[2]


@pytest.mark.parametrize("border", [0, 255, np.finfo(np.float32).max])
def test_a_border_stays_and_does_not_leak(border):
    framed = np.pad(SCAN.astype(np.float32), ((30, 0), (0, 40)), constant_values=border)
    result = sr.despeckle(framed, residual=True)
    assert (result.data[:30] == (border if border < 256 else SCAN.min())).all()
    assert not result.extras["residual"][:30].any()
    inside = result.data[30:, :-40]
    assert error(inside) < 1.1 * error(cleaned())
    assert abs((inside - cleaned())[:4].mean()) < 2


def test_layouts_give_the_same_scan():
    expected = sr.despeckle(SMALL, residual=True)
    np.testing.assert_allclose(expected.data + expected.extras["residual"], SMALL, atol=1e-3)
    rgba = np.stack([SMALL, SMALL, SMALL, np.full_like(SMALL, 255)], axis=-1)
    for result in (
        sr.despeckle(rgba).data,
        sr.despeckle(rgba[..., :3]).data,
        sr.despeckle(SMALL.T, depth_axis="X").data.T,
        sr.despeckle(SMALL[:, None], depth_axis="Z").data[:, 0],
        sr.despeckle(SMALL, neighbors=2).data,
    ):
        np.testing.assert_allclose(result, expected.data, atol=1e-2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1), (2, 2), (5, 7), (3, 2, 40), (3, 9, 1)])
def test_tiny_scans_keep_their_shape(method, shape):
    scan = np.random.default_rng(0).normal(100, 10, shape)
    result = sr.despeckle(scan, method=method, neighbors=1).data
    assert result.shape == shape
    assert result.mean() == pytest.approx(scan.mean(), abs=3)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_clean_scan_is_left_nearly_alone(noise):
    assert error(sr.despeckle(TRUTH + np.random.default_rng(0).normal(0, noise, TRUTH.shape)).data) < 0.8


def test_neighbours_beat_one_scan_and_the_perfectly_registered_average():
    volume = retina_volume(scans=5, shape=(160, 240))
    scans, truth = volume.image.data, volume.truth[2]
    registered = [
        np.roll(scan, min(range(-9, 10), key=lambda shift: error(np.roll(own, shift, 0), truth)), 0)
        for scan, own in zip(scans, volume.truth, strict=True)
    ]
    together = error(sr.despeckle(scans, neighbors=2).data[2], truth)
    assert together < 0.8 * error(sr.despeckle(scans[2]).data, truth)
    assert together < 0.6 * error(np.mean(registered, axis=0), truth)


def test_a_lesion_in_one_scan_survives_its_neighbours_and_stays_out_of_them():
    rng = np.random.default_rng(0)
    scans = np.stack([RETINA.scan(rng)[:160, :200] for _ in range(5)]).astype(np.float32)
    spot = np.hypot(*(np.indices((160, 200)) - np.array([[[40]], [[100]]]))) <= 4
    scans[2] += 70 * spot
    excess = (sr.despeckle(scans, neighbors=2).data - TRUTH[:160, :200])[:, spot].mean(axis=1)
    assert excess[2] > 0.85 * (sr.despeckle(scans[2]).data - TRUTH[:160, :200])[spot].mean() > 30
    assert np.abs(excess[[1, 3]]).max() < 10


def test_copies_and_blank_scans_do_not_pass_for_evidence():
    alone = sr.despeckle(SMALL).data
    for other in (SMALL, np.zeros_like(SMALL)):
        assert error(sr.despeckle(np.stack([other, SMALL, other]), neighbors=1).data[1], alone) < 1.5


@pytest.mark.parametrize("method", METHODS)
def test_the_memory_estimate_is_an_upper_bound_and_tiles_match_the_whole(method, monkeypatch):
    monkeypatch.setattr("napari_sparse_recon.methods.despeckle.method._LARGEST_UNTILED", 0)
    wide = np.concatenate([RETINA.scan(np.random.default_rng(seed))[40:200] for seed in range(3)], axis=1)
    job = Job.create(Despeckling(), wide, {"method": method})
    cleaned(method)
    whole = Run(job)
    whole.prepare()
    tracemalloc.start()
    expected = whole.execute().data
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    estimate = job.method.memory(wide.shape, job.settings, whole.plans[0])
    assert peak < estimate
    if method != "elrpsd":
        tiled = Run(job, memory=estimate * 3 // 4)
        assert difference(tiled.execute().data, expected) < (0.02 if method == "grouped-elrpsd" else 0.01)
        assert tiled.progress.pieces > 1


@pytest.mark.parametrize("options", [{"neighbors": -1}, {"domain": "dB"}, {"depth_axis": "Z"}, {"nonconvexity": 1}])
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sr.despeckle(SMALL, **options)


@pytest.mark.parametrize(
    ("stops", "is_lost"),
    [
        ([(0, 0, 0), (190, 110, 20), (255, 240, 160)], False),
        ([(0, 0, 0), (0, 0, 255), (0, 255, 0), (255, 255, 0), (255, 0, 0), (255, 255, 255)], True),
        ([(0, 0, 0), (0, 255, 0)], True),
    ],
    ids=["sepia", "rainbow", "green"],
)
def test_false_colours_are_noted_and_warned_of_if_grey_loses_the_signal(stops, is_lost):
    levels = np.linspace(0, 255, len(stops))
    picture = np.stack([np.interp(SCAN, levels, line) for line in np.transpose(stops)], -1).astype(np.uint8)
    result = sr.despeckle(picture, method="median")
    assert "the colours were read as grey" in result.notes
    assert any("export the scan in grey" in warning for warning in result.warnings) == is_lost


def test_coloured_marks_on_a_grey_scan_are_no_false_colours():
    picture = np.repeat(SCAN[..., None], 3, -1)
    picture[100:102], picture[:, 200] = (255, 0, 0), (0, 0, 255)
    result = sr.despeckle(picture, method="median")
    assert not any("grey" in remark for remark in result.notes + result.warnings)
