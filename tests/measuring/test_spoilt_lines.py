"""Spoilt lines and streaks are left out exactly, true structure stays, and a residual's faults are named."""

import numpy as np
import pytest
from scipy import ndimage, stats

from napari_sparse_recon.measuring.outliers import mean_of_repeats, outlier_limit
from napari_sparse_recon.measuring.residual import check_alternation, check_residual
from napari_sparse_recon.measuring.seams import leave_out_spoilt
from tests.methods.deconvolution.scenes import specimen


def photographed(scene, sigma=1.2, seed=0):
    return np.random.default_rng(seed).poisson(ndimage.gaussian_filter(scene, sigma)).astype(np.float32)


def left_out(image):
    image = image.copy()
    leave_out_spoilt(image, range(-image.ndim, 0), streaks=True)
    return np.isnan(image)


FAULTS = {
    "a zero row": (np.s_[40], lambda part: 0),
    "three near rows": (np.s_[[40, 41, 43]], lambda part: 0),
    "the first row": (np.s_[0], lambda part: part + 2000),
    "a brighter band": (np.s_[50:58], lambda part: part + 900),
    "a band of garbage": (np.s_[50:58], lambda part: np.random.default_rng(0).uniform(0, 9000, part.shape)),
    "a shifted column": (np.s_[:, 70], lambda part: np.roll(part, 25)),
    "a cosmic ray": ((np.arange(20, 40), np.arange(60, 80)), lambda part: part + 9000),
    "a cluster": (np.s_[30:33, 50:52], lambda part: 9000),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_just_the_fault_is_left_out(fault):
    (where, spoil), image = FAULTS[fault], photographed(specimen(120, 160))
    image[where], expected = spoil(image[where]), np.zeros(image.shape, bool)
    expected[where] = True
    np.testing.assert_array_equal(left_out(image), expected)


def test_blank_rows_are_left_out_of_a_dark_image_unless_most_of_it_is_blank():
    dark, sparse = (photographed(np.full((64, 96), photons)) for photons in (1.5, 0.01))
    dark[[20, 40, 41]] = 0
    assert np.flatnonzero(left_out(dark).any(1)).tolist() == [20, 40, 41]
    assert not left_out(sparse).any()


def test_a_plane_and_one_row_of_another_are_left_out_of_a_stack():
    stack = photographed(specimen(20, 64, 64))
    stack[7], stack[12, 30] = stack[18], 0
    expected = np.zeros(stack.shape, bool)
    expected[7] = expected[12, 30] = True
    np.testing.assert_array_equal(left_out(stack), expected)


@pytest.mark.parametrize("sigma", [0.7, 1, 2])
@pytest.mark.parametrize("peak", [5, 300, 1e5])
def test_level_filaments_bands_and_beads_stay_however_bright(sigma, peak):
    scene = np.full((120, 160), 0.2)
    scene[20], scene[40:42], scene[60:69], scene[:, 100], scene[90, 30] = peak, peak, peak, peak, 10 * peak
    assert not left_out(photographed(scene, sigma)).any()


def test_what_all_lines_share_condemns_none():
    rng, image = np.random.default_rng(0), photographed(specimen(128, 128))
    row_noise, enlarged = rng.normal(0, 40, (128, 1)), np.kron(image[:32, :32], np.ones((4, 4)))
    mosaic, photons = np.kron(rng.uniform(0.6, 1, (4, 4)), np.ones((32, 32))), 30 * rng.poisson(0.02, image.shape)
    for sound in (image + row_noise, enlarged, image * mosaic, photons):
        assert not left_out(sound.astype(np.float32)).any()


def test_the_limit_is_seven_deviations_of_gaussian_errors():
    assert outlier_limit(stats.norm(10, 2).ppf(np.linspace(0.001, 0.999, 999))) == pytest.approx(24, abs=0.1)


def test_a_dark_exposure_and_a_zinger_do_not_move_the_mean_of_repeats():
    exposures = np.random.default_rng(0).normal(1000, 10, (6, 200)).astype(np.float32)
    np.testing.assert_allclose(mean_of_repeats(exposures), exposures.mean(0))
    exposures[1], exposures[4, 17] = 0, 60000
    assert np.abs(mean_of_repeats(exposures) - 1000).max() < 20


@pytest.mark.parametrize(
    ("where", "told"),
    [
        (np.s_[:, 31], "in row 131"),
        (np.s_[4], "in plane 14"),
        (np.s_[:, 22:33, 44:55], "around row 127, column 1049"),
        (np.s_[:], "as a whole"),
    ],
)
def test_the_place_of_an_unexplained_part_is_told_in_the_input(where, told):
    rng = np.random.default_rng(0)
    residual, data = (rng.normal(0, size, (12, 66, 66)).astype(np.float32) for size in (1, 10))
    assert not list(check_residual(residual, data))
    residual[where] *= 8
    (warning,) = check_residual(residual, data, corner=(10, 100, 1000))
    assert told in warning
    assert not list(check_residual(residual, 100 * data))


def test_one_badly_fitted_bead_is_no_unexplained_line():
    residual, data = np.random.default_rng(0).normal(size=(2, 200, 200)).astype(np.float32)
    residual[50:52, 70], data[50:52, 70] = 70, 130
    assert not list(check_residual(residual, data))


def test_stripes_and_alternating_lines_are_warned_of():
    rng, image = np.random.default_rng(0), photographed(specimen(96, 96))
    residual = (rng.normal(size=(96, 96)) + rng.normal(size=96)).astype(np.float32)
    assert [(each.code, each.figures["unit"]) for each in check_residual(residual, image / 20)] == [
        ("fit.stripes", "column")
    ]
    assert not list(check_alternation(image))
    image[::2] = np.roll(image[::2], 4, 1)
    assert [each.figures["unit"] for each in check_alternation(image)] == ["row"]


@pytest.mark.parametrize("turned", [False, True])
def test_a_stripe_crosses_all_that_is_known_of_its_line_and_is_not_shared_by_its_plane(turned):
    rng = np.random.default_rng(0)
    noise, data = rng.normal(size=(2, 4, 96, 96)) * np.reshape([1, 20], (2, 1, 1, 1))
    lines, inside = rng.normal(0, 2, (4, 96, 1)), np.abs(np.arange(96) - 48) < 28

    def codes(residual):
        residual = residual.swapaxes(1, 2) if turned else residual
        return [each.code for each in check_residual(residual.astype(np.float32), data.astype(np.float32))]

    assert codes(np.where(np.arange(96) < 20, np.nan, noise + lines)) == ["fit.stripes"]
    assert not codes(noise + lines * inside)
    assert not codes(noise + 2 * lines[:, :1])


def test_one_abrupt_profile_through_a_sharp_ridge_is_no_streak():
    image = np.random.default_rng(0).poisson(100, (40, 40)).astype(np.float32)
    image[17:24, 20:23] += np.float32([1000, 3000, 5000, 5000, 5000, 3000, 1000])[:, None] * np.float32([0.5, 1, 0.5])
    image[20, 20:23] = 5100
    assert not leave_out_spoilt(image.copy(), (-1, -2), streaks=True).samples
    image[8, 8:11] = 5100
    assert leave_out_spoilt(image, (-1, -2), streaks=True).samples == 3


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("row", [5, 58])
def test_a_fault_near_an_edge_that_shows_one_seam_spares_the_lines_beyond(row, way):
    """On a slope, the step back from the fault has steps of its own sign beside it, and so is no seam."""
    image = (np.arange(64)[:, None] + np.random.default_rng(0).normal(0, 0.1, (64, 96))).astype(np.float32)
    image[row] += 5.5 * way
    assert np.flatnonzero(left_out(image).any(1)).tolist() == [row]


def test_a_band_at_the_edge_of_a_slope_is_left_out_whole():
    image = (np.arange(64)[:, None] + np.random.default_rng(0).normal(0, 0.1, (64, 96))).astype(np.float32)
    image[:6] += 7
    assert np.flatnonzero(left_out(image).any(1)).tolist() == [0, 1, 2, 3, 4, 5]
