"""What other devices and diseased eyes bring."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.samples.retina import simulate_retina

RETINA = simulate_retina((200, 320), seed=4)
SCAN, TRUTH = RETINA.scan(np.random.default_rng(0)).astype(np.float32), RETINA.truth()
ROWS, COLUMNS = np.indices(SCAN.shape)


def noise(deviation):
    return np.random.default_rng(1).normal(0, deviation, SCAN.shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("change", ["none", "shift", "dither"])
def test_a_black_background_does_not_switch_despeckling_off(change):
    scan = np.maximum(SCAN - 110, 0)
    scan = {"none": scan, "shift": ndimage.shift(scan, (0.5, 0), mode="nearest"), "dither": scan + noise(1e-3)}[change]
    before, after = (np.diff(image)[TRUTH[:, 1:] > 110].std() for image in (scan, sr.despeckle(scan).data))
    assert after < 0.15 * before


def test_denser_a_scans_cost_nothing():
    def dense(image):
        return ndimage.zoom(image[40:, :160], (1, 4), mode="reflect", grid_mode=True)

    expected = rms(dense(sr.despeckle(SCAN).data - TRUTH))
    assert rms(sr.despeckle(dense(SCAN)).data - dense(TRUTH)) < 1.15 * expected


@pytest.mark.parametrize(
    ("degrees", "step"), [(0, 50), (22, 50), (45, 50), (67, 50), (90, 50), (22, -50), (90, -50), (128, -50)]
)
def test_a_thin_line_is_kept_at_any_angle(degrees, step):
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    along, across = (COLUMNS - 160) * cosine + (ROWS - 120) * sine, (ROWS - 120) * cosine - (COLUMNS - 160) * sine
    line, ground = np.clip(1.5 - abs(across), 0, 1) * (abs(along) < 30), 100 + 60 * np.tanh((ROWS - 40) / 4)
    result = sr.despeckle(ground + step * line + noise(20), domain="log").data
    assert np.sum((result - ground) * line) / np.sum(step * line**2) > 0.65


def test_a_faint_membrane_beside_a_bright_layer_is_kept_unbroken_and_a_true_gap_stays():
    depth, gap = ROWS - 12 * np.sin(COLUMNS / 50), abs(COLUMNS - 250) < 30
    ground, membrane = 80 + 100 * np.exp(-(((depth - 110) / 4) ** 2)), np.exp(-(((depth - 97) / 1.0) ** 2))
    ground -= 30 * (depth < 30)
    result = sr.despeckle(ground + 25 * membrane * ~gap + noise(25), domain="log").data
    kept = np.sum((result - ground) * membrane, axis=0) / np.sum(25 * membrane**2, axis=0)
    assert kept[:210].mean() > 0.5
    assert kept[:210].reshape(-1, 15).mean(axis=1).min() > 0.25
    assert kept[235:265].mean() < 0.25


def test_what_was_given_back_is_the_lesion_and_nothing_in_the_vitreous():
    spot = np.hypot(ROWS - 25, COLUMNS - 100) <= 4
    result = sr.despeckle(SCAN + 90 * spot, restored=True)
    restored = result.extras["restored"]
    assert restored[spot].mean() > 0.6 * 90
    assert (result.data - restored - TRUTH)[spot].mean() < 0.25 * 90
    assert abs(restored[:40, 130:]).max() < 3


def test_speckle_with_tall_grains_is_not_drawn_as_needles():
    field = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(2, *SCAN.shape)), (0, 1.8, 0.5))
    level = 2.5 * np.exp(-(((ROWS - 30 - 0.45 * COLUMNS) / 15) ** 2))
    scan = np.clip(35 * (np.log(np.sum(field**2, axis=0) / np.mean(field**2)) + level) + 20, 0, 255)
    result = sr.despeckle(scan).data
    assert abs(result - ndimage.gaussian_filter(result, 3)).max() < 0.6 * np.diff(scan)[level[:, 1:] > 2].std() / 2**0.5


def test_narrow_cysts_stay_apart_in_an_averaged_scan():
    cysts = (abs(ROWS - 100) < 6) & (abs(COLUMNS - 160) < 15) & ((COLUMNS + ROWS // 2) % 5 < 2)
    walls = ndimage.binary_dilation(cysts, iterations=2) & ~cysts
    result = sr.despeckle(TRUTH - 50 * cysts + noise(5)).data - TRUTH
    assert result[walls].mean() - result[cysts].mean() > 0.75 * 50


def test_a_nearly_clean_scan_with_fine_texture_gets_better():
    coarse = simulate_retina((100, 224), seed=1).truth((0.5, 0.5))
    rng = np.random.default_rng(0)
    truth = coarse + 5 * (coarse > 100) * ndimage.gaussian_filter(rng.normal(size=coarse.shape), (0.3, 0.7)) * 1.6
    assert rms(sr.despeckle(truth + rng.normal(0, 2, truth.shape)).data - truth) < 2


@pytest.mark.parametrize("flatten", [True, False])
def test_elrpsd_neither_moves_the_surface_nor_draws_layers(flatten):
    surface = 50 + 25 * np.exp(-(((COLUMNS - 160) / 30) ** 2))
    floor = 150 - 40 * abs(COLUMNS - 120) / 200
    truth = 60 + 60 * (surface < ROWS) + 70 * (abs(ROWS - floor) < 4) - 60 * (floor + 4 <= ROWS)
    result = sr.despeckle(truth + noise(20), method="elrpsd", flatten=flatten).data
    found = np.argmax(result > 90, axis=0)
    assert np.quantile(abs(found - surface[0] - 0.5), 0.99) < 2
    assert np.diff(result[5:35], axis=0).std() < 0.5


def test_lost_structure_is_marked_and_warned_of():
    stripes = (abs(ROWS - 30) < 15) & (abs(COLUMNS - 100) < 40)
    scan = TRUTH + 25 * stripes * np.sin(2 * ROWS) + noise(8)
    with pytest.warns(sr.ReconstructionWarning, match="Structure was removed"):
        lost = sr.despeckle(scan, method="median", mark_lost=True).extras["lost"]
    assert lost[stripes].mean() > 0.9
    assert not lost[:30, 200:].any()
    assert np.sum((sr.despeckle(scan).data - TRUTH) * stripes * np.sin(2 * ROWS)) > 0.6 * 25 * stripes.sum() / 2
    plain = sr.despeckle(TRUTH + noise(8), mark_lost=True)
    assert not plain.warnings
    assert not plain.extras["lost"][stripes].any()


@pytest.mark.parametrize("solve", [sr.despeckle, sr.super_resolve])
def test_an_en_face_picture_is_warned_of_and_a_round_section_is_not(solve):
    rng = np.random.default_rng(0)
    fields = (ndimage.gaussian_filter(rng.normal(size=(160, 160)), sigma) for sigma in (1.5, 8))
    capillaries, vessels = (
        np.exp(-((field / field.std() / width) ** 2)) for field, width in zip(fields, (0.5, 0.08), strict=True)
    )
    with pytest.warns(sr.ReconstructionWarning, match="angiogram"):
        solve(40 + 80 * capillaries + 120 * vessels + rng.normal(0, 20, (160, 160)))
    radius = np.hypot(*(np.indices((160, 160)) - 80))
    assert not solve(40 + 120 * (abs(radius - 45) < 10) + rng.normal(0, 20, (160, 160))).warnings
