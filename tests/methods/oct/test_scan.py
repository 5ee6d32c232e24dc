import io

import dask.array
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from napari_sparse_recon.methods.oct.domain import model_scan
from napari_sparse_recon.methods.oct.scan import read_scan, sample_scans
from napari_sparse_recon.methods.oct.speckle import FilteredSpeckle, measure_speckle
from napari_sparse_recon.samples.retina import simulate_retina

RETINA = simulate_retina((200, 300))


def rng():
    return np.random.default_rng(0)


def speckle_of(scan):
    return measure_speckle(scan.astype(np.float32), np.ones(scan.shape, bool), 1e-6)


@pytest.mark.parametrize("grain", [(0, 0), (1.0, 0), (0.7, 1.3)])
def test_speckle_is_measured_through_the_layers(grain):
    noise = ndimage.gaussian_filter(rng().normal(size=(200, 300)), grain)
    speckle = speckle_of(RETINA.truth((2, 2)) + 20 * noise / noise.std())
    np.testing.assert_allclose(speckle.deviations, 20, rtol=0.15)
    expected = [np.exp(-1 / (4 * sigma**2)) if sigma else 0 for sigma in grain]
    np.testing.assert_allclose(speckle.neighbor_correlation, expected, atol=0.05)


@pytest.mark.parametrize("grain", [0.7, 1.5, 2.5])
def test_the_coarse_part_of_raw_speckle_is_not_underestimated(grain):
    field = ndimage.gaussian_filter(rng().normal(size=(2, 300, 300)), (0, grain, grain))
    scan, box = np.log(np.sum(field**2, axis=0)), np.full((1, 9), 1 / 9)
    predicted = speckle_of(scan).response(box, box).max()
    assert predicted == pytest.approx(ndimage.uniform_filter(scan, 9).std(), rel=0.15)


def test_sloping_layers_do_not_pass_for_correlation():
    speckle = speckle_of(RETINA.truth() + rng().normal(0, 2, (200, 300)))
    assert speckle.deviations.max() < 3
    assert max(speckle.neighbor_correlation) < 0.3


def test_the_response_to_a_filter_is_that_of_the_filtered_noise():
    noise = ndimage.gaussian_filter(rng().normal(size=(300, 300)), (0.9, 0.6))
    predicted = speckle_of(noise).response(np.full((1, 5), 1 / 5), np.full((1, 3), 1 / 3))
    assert np.median(predicted) == pytest.approx(ndimage.uniform_filter(noise, (5, 3)).std(), rel=0.1)


def test_a_noisier_part_of_equal_brightness_is_noticed():
    noise = rng().normal(size=(200, 200)).astype(np.float32)
    noise[:50] *= 2
    speckle = speckle_of(noise)
    deviation = speckle.excess(noise) * speckle.deviation(np.zeros_like(noise))
    assert (deviation[:30].mean(), deviation[90:].mean()) == pytest.approx((2, 1), rel=0.1)


@pytest.mark.parametrize(
    ("make", "domain"),
    [
        (lambda: RETINA.scan(rng()), "log"),
        (lambda: np.maximum(RETINA.scan(rng()), 75) - 75, "log"),
        (lambda: 10 * np.log10(RETINA.intensity(rng())) - 90, "log"),
        (lambda: RETINA.truth(), "log"),
        (lambda: RETINA.scan(rng())[:40], "log"),
        (lambda: RETINA.intensity(rng()), "linear"),
        (lambda: np.sqrt(RETINA.intensity(rng())), "linear"),
        (lambda: np.minimum(12 * np.sqrt(RETINA.intensity(rng())), 255).round(), "linear"),
        (lambda: np.sqrt(RETINA.intensity(rng()))[:40], "linear"),
        (lambda: np.mean([RETINA.intensity(np.random.default_rng(seed)) for seed in range(8)], axis=0), "linear"),
    ],
    ids=["export", "clipped", "dB", "clean", "empty", "power", "amplitude", "8-bit", "empty amplitude", "averaged"],
)
def test_the_domain_is_recognised(make, domain):
    assert model_scan(read_scan(make().astype(np.float32)), "auto").domain == domain


@pytest.mark.parametrize("value", [0, 255, np.nan])
def test_margins_are_found_and_clipped_speckle_is_not(value):
    pixels = np.maximum(RETINA.scan(rng()).astype(np.float32) - 55, 0)
    assert read_scan(pixels).valid.all()
    rows, columns = np.indices(pixels.shape)
    margin = (rows < 20 - columns / 10) | (columns >= 290) | (rows == 199)
    pixels[margin] = value
    scan = read_scan(pixels)
    assert scan.margin[margin].mean() > 0.99
    assert scan.margin[~margin].mean() < 0.005
    assert np.isfinite(scan.values).all()


@pytest.mark.parametrize("make", [lambda: RETINA.scan(rng()), lambda: np.sqrt(RETINA.intensity(rng()))])
@pytest.mark.parametrize("clipped", [False, True])
def test_the_domain_does_not_change_with_the_crop(make, clipped):
    scan = make().astype(np.float32)
    if clipped:
        scan = np.maximum(scan, np.quantile(scan[:40], 0.3 if scan.min() > 0 else 0.7))
    crops = (scan[top : top + 80, left : left + 120] for top in (0, 60, 120) for left in (0, 180))
    assert len({model_scan(read_scan(crop), "auto").domain for crop in (scan, *crops)}) == 1


@pytest.mark.parametrize(("mark", "share"), [(-313, 0.03), (-313, 0.55), (9999, 0.002), (-1e30, 0.0001)])
def test_far_outliers_decide_neither_the_scale_nor_the_speckle(mark, share):
    decibels = 10 * np.log10(RETINA.intensity(rng())).clip(-1)
    marked = decibels <= np.quantile(decibels, share) if mark < 0 else rng().random(decibels.shape) < share
    plain = np.maximum(decibels, decibels[~marked].min()) if mark < 0 else decibels
    expected, found = (
        model_scan(read_scan(scan.astype(np.float32)), "auto") for scan in (plain, np.where(marked, mark, decibels))
    )
    assert (found.domain, found.scale.unit) == ("log", expected.scale.unit)
    assert found.speckle.deviations.max() == pytest.approx(expected.speckle.deviations.max(), rel=0.1)
    assert any("lay far outside" in note for note in found.notes)


def test_an_object_far_from_a_quiet_ground_is_no_outlier():
    pixels = rng().normal(size=(60, 60)).astype(np.float32)
    pixels[10:13, 10:13], pixels[30:40, 30] = 100, -100
    np.testing.assert_array_equal(read_scan(pixels).values, pixels)


def test_filtered_speckle_responds_to_a_filter_as_the_noise_does():
    source = speckle_of(ndimage.gaussian_filter(rng().normal(size=(200, 200)), (0.9, 0)))
    sample = source.sample((300, 300), rng())
    assert (sample.std(), np.mean(sample[1:] * sample[:-1])) == pytest.approx((1, np.exp(-1 / 3.24)), abs=0.05)
    noise, box = ndimage.convolve(sample, np.eye(3) - 0.2), np.full((1, 3), 1 / 3)
    speckle, expected = FilteredSpeckle.of(source, noise), ndimage.uniform_filter(noise, 3).std() / noise.std()
    assert speckle.separable_spread(box[0], box[0])[0] == pytest.approx(expected, rel=0.03)
    assert speckle.spread(box.T @ box)[0] == pytest.approx(expected, rel=0.03)


def test_black_vitreous_is_no_margin():
    pixels = np.maximum(RETINA.scan(rng()).astype(np.float32) - 125, 0)
    assert not pixels[0].any()
    assert read_scan(pixels).valid.all()


def test_a_white_wedge_is_a_margin_after_compression():
    rows, columns = np.indices((200, 300))
    wedge, stored = rows > 185 + columns / 30, io.BytesIO()
    Image.fromarray(np.where(wedge, 255, RETINA.scan(rng())).astype(np.uint8)).save(stored, "JPEG", quality=75)
    margin = read_scan(np.asarray(Image.open(stored), np.float32)).margin
    assert margin[wedge].mean() > 0.99
    assert margin[~wedge].mean() < 0.01


def test_scans_are_sampled_depth_first_from_a_lazy_array():
    data = rng().random((5, 6, 7))
    scans = sample_scans(dask.array.from_array(data), "ZYX", "X", 3)
    np.testing.assert_allclose(scans, data[::2].transpose(0, 2, 1), rtol=1e-6)
