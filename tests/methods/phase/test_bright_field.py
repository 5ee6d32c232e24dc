"""What an ordinary microscope brings: facts that were not recorded, edges that cut cells, and mistakes."""

import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.methods.phase.camera import find_offset
from tests.methods.phase.simulation import OPTICS, bump, cell_on_a_textured_ground, cells, defocus, open_condenser_stack
from tests.methods.phase.test_retrieval import TRUTH, Z, counts, error, stack_of

RECORDED = {"z_step": 1, "na": 0.7, **OPTICS}


def chosen(result, name):
    return result.recipe["settings"][name]


def warns(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(("condenser", "focus"), [(0.3, 4.4), (0.15, 7.0), (0.45, 2.5)])
def test_the_condenser_and_the_focus_are_fitted(condenser, focus):
    result = sr.retrieve_phase(counts(open_condenser_stack(condenser, focus)), **RECORDED)
    assert chosen(result, "na_illumination") == pytest.approx(condenser, abs=0.03)
    assert chosen(result, "focus") == pytest.approx(focus, abs=0.1)
    assert error(result, cells()) < 0.03
    assert not result.warnings


def test_listed_positions_stand_although_the_farthest_plane_has_the_least_contrast():
    z = np.arange(11) - 2.5
    assert chosen(sr.retrieve_phase(counts(open_condenser_stack(0.45, 2.5)), z=z, **OPTICS), "focus") == 0


def test_a_strong_specimen_in_coherent_light_is_not_taken_for_an_open_condenser():
    result = sr.retrieve_phase(stack_of(2.5 * cells(), na=0.9), z=Z, na=0.9, **OPTICS)
    assert (chosen(result, "na_illumination"), chosen(result, "refine")) == (0, "always")
    assert error(result, 2.5 * cells()) < 0.04


def test_a_misfit_that_propagation_cannot_explain_is_not_refined():
    unsteady = 1 + 0.2 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(5, 96, 96)), (0, 2, 2))
    result = sr.retrieve_phase(counts(unsteady * defocus(np.exp(0.3j * TRUTH), Z)), z=Z, **OPTICS)
    assert chosen(result, "refine") == "never"


@pytest.mark.parametrize("listed", [False, True])
def test_a_focus_that_drifts_through_a_series_is_followed(listed):
    z = np.arange(-3.0, 4)
    series = np.array([stack_of(cells(), z + drift) for drift in (-1.5, 0, 2)])
    positions = {"z": z} if listed else {"z_step": 1}
    followed = sr.retrieve_phase(series, axes="TZYX", **positions, **OPTICS)
    fixed = sr.retrieve_phase(series, axes="TZYX", focus=chosen(followed, "focus"), **positions, **OPTICS)
    errors, unfollowed = (np.std(result.data - cells(), (1, 2)) for result in (followed, fixed))
    assert errors.max() < 0.02 < unfollowed[2]


def test_two_far_planes_ask_for_the_condenser_unless_their_fringes_show_it():
    smooth = {"stack": stack_of(TRUTH / 3, [-10, 10], na_illumination=0.3), "z": [-10, 10], **OPTICS}
    assert warns(sr.retrieve_phase(**smooth), "cannot tell the condenser's NA")
    assert not sr.retrieve_phase(**smooth, na_illumination=0.3).warnings
    assert not sr.retrieve_phase(stack_of(cells() / 3, [-10, 10]), z=[-10, 10], **OPTICS).warnings


def test_two_near_planes_need_no_condenser():
    result = sr.retrieve_phase(stack_of(z=[-3, 3], na_illumination=0.3), z=[-3, 3], **OPTICS)
    assert error(result) < 0.03
    assert not result.warnings


def test_two_planes_ask_for_a_focus_that_they_cannot_tell():
    result = sr.retrieve_phase(counts(defocus(np.exp((0.1j - 0.1) * TRUTH), [1, 2])), z_step=1, **OPTICS)
    assert warns(result, "focus")


@pytest.mark.parametrize(
    ("planes", "options", "words"),
    [
        (np.s_[7:], {}, "does not reach the focus, which is near z = -"),
        (np.s_[:], {"na_illumination": 0}, "fit a condenser NA of 0.3"),
        (np.s_[:], {"pixel_size": 6.5}, "the pixel size 30 times smaller"),
        (np.s_[:], {"pixel_size": 0.1}, "the pixel size 2 times larger"),
        (np.s_[:], {"z_step": 1000}, "z is about 1,000 times smaller"),
    ],
)
def test_a_mistake_is_named(planes, options, words):
    assert warns(sr.retrieve_phase(counts(open_condenser_stack())[planes], **RECORDED | options), words)


def test_planes_of_different_specimens_are_not_explained():
    mixed = [np.roll(plane, 9 * index, 1) for index, plane in enumerate(open_condenser_stack())]
    mixed = [np.rot90(plane, index) for index, plane in enumerate(mixed)]
    assert warns(sr.retrieve_phase(counts(np.array(mixed)), na_illumination=0.3, **RECORDED), "unexplained")


def test_a_field_without_a_specimen_says_so():
    assert warns(sr.retrieve_phase(stack_of(0 * TRUTH), z=Z, **OPTICS), "no specimen")


def test_a_dark_plane_is_left_out_of_its_own_frame_only():
    series = np.array([stack_of()] * 3)
    series[2, 1] = 100
    result = sr.retrieve_phase(series, axes="TZYX", z=Z, residual=True, **OPTICS)
    assert error(result) < 0.01
    assert "At T=2: plane 1 does not match the others, and was left out" in result.notes
    np.testing.assert_array_equal(result.extras["residual"].any((2, 3)), [[1] * 5, [1] * 5, [1, 0, 1, 1, 1]])
    assert warns(sr.retrieve_phase(series[2, :2], z=Z[:2], **OPTICS), "Fewer than two planes")


def test_an_offset_or_a_dark_frame_is_subtracted_from_the_empty_field_too():
    light = 1 + ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(96, 96)), 3)
    stack, dark = counts(light * defocus(np.exp(1j * TRUTH), Z)), 4000 + 30.0 * np.arange(96) * np.ones((96, 1))
    plain = sr.retrieve_phase(stack, z=Z, empty_field=2e4 * light, **OPTICS)
    for level, option in ((4000, "offset"), (dark, "dark_frame")):
        told = sr.retrieve_phase(stack + level, z=Z, empty_field=2e4 * light + level, **{option: level}, **OPTICS)
        assert error(told, plain.data) < 1e-3
    assert sr.retrieve_phase(stack + 4000, z=Z, **OPTICS).data.max() < 0.9 * plain.data.max()


def test_a_large_offset_is_read_from_the_noise_but_a_fixed_pattern_is_not_taken_for_one():
    images = np.tile(open_condenser_stack(), (1, 2, 2))
    result = sr.retrieve_phase(counts(images, 200) + 500, **RECORDED)
    assert chosen(result, "offset") == pytest.approx(500, abs=50)
    assert warns(result, "camera offset")
    pattern = np.random.default_rng(1).normal(1, 0.02, images.shape[1:])
    assert chosen(sr.retrieve_phase(counts(pattern * images), **RECORDED), "offset") == 0


def test_a_dim_stack_too_small_to_show_its_offset_is_warned_of_until_one_is_entered():
    stack = np.rint(0.3 * counts(open_condenser_stack()[::2, :80, :80], 500)) + 500
    assert warns(sr.retrieve_phase(stack, **RECORDED | {"z_step": 2}), "most of them may be the camera's offset")
    for offset in (500, 0):
        assert not warns(sr.retrieve_phase(stack, offset=offset, **RECORDED | {"z_step": 2}), "offset")


@pytest.mark.parametrize(
    ("photons", "gain", "tiles"),
    [(650, 1, 1), (3000, 0.22, 1), (6000, 0.03, 1), (30000, 0.1, 1), (8000, 0.08, 5)],
    ids=["photon counts", "12 bits", "8 bits", "bright", "quiet, but large enough to tell"],
)
def test_cameras_without_an_offset_are_not_suspected_of_one(photons, gain, tiles):
    stack = np.rint(gain * counts(np.tile(open_condenser_stack(), (1, tiles, tiles)), photons))
    assert not find_offset(stack.astype(np.float32)).warnings


def test_an_average_of_frames_is_not_suspected_of_an_offset():
    assert not find_offset((counts(open_condenser_stack()[::2, :80, :80], 16 * 650) / 16).astype(np.float32)).warnings


@pytest.mark.parametrize("method", ["tie-tikhonov", "tie-tv"])
def test_the_transport_of_intensity_takes_farther_planes_when_the_noise_is_higher(method):
    z = np.linspace(-3, 3, 31)
    images = defocus(np.exp(1j * TRUTH), z)
    bright, dim = (sr.retrieve_phase(counts(images, n), z=z, method=method, **OPTICS) for n in (1e8, 500))
    distances = [float(next(n for n in r.notes if "planes at" in n).split()[-2]) for r in (bright, dim)]
    assert distances[0] < distances[1] / 2
    assert dim.data[TRUTH > 0.9].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", ["transfer-tv", "tie-tikhonov"])
def test_the_edge_of_a_field_stop_gives_a_phase_that_has_no_laplacian(method):
    y, x = np.mgrid[-80:80, -80:80]
    saddle, radius = (y**2 - x**2) / 1000, np.hypot(y, x)
    stack = counts(defocus(ndimage.gaussian_filter(1.0 * (radius < 66), 1) * np.exp(1j * saddle), [-1, 0, 1]), 1e5)
    found = sr.retrieve_phase(stack, z=[-1, 0, 1], method=method, na_illumination=0, remove_tilt=False, **OPTICS).data
    assert np.std((found - saddle)[radius < 48]) < 0.15 * saddle[radius < 48].std()


@pytest.mark.parametrize("z", [Z, [0, 2]])
@pytest.mark.parametrize("by_mask", [False, True])
def test_a_cell_that_the_edge_cuts_keeps_its_height_and_casts_no_halo(z, by_mask):
    y, x = np.mgrid[:192, :192]
    dome = 2 * np.maximum(1 - (np.hypot(y - 96, x - 64) / 30) ** 2, 0)
    stack, kept = stack_of(dome, z), np.s_[..., 32:160, 48:176]
    if by_mask:
        found = sr.retrieve_phase(stack, z=z, mask=x >= 48, **OPTICS).data[kept]
    else:
        found = sr.retrieve_phase(stack[kept], z=z, **OPTICS).data
    assert found.max() == pytest.approx(2, rel=0.1)
    assert np.std(found - dome[kept]) < 0.07


@pytest.mark.parametrize("refine", ["never", "always"])
def test_absorption_and_the_optical_path(refine):
    speck = 0.1 * np.roll(bump(), (20, -15), (0, 1))
    stack = counts(defocus(np.sqrt(1 - speck) * np.exp(0.5j * TRUTH), Z))
    result = sr.retrieve_phase(stack, z=Z, absorption=True, optical_path=True, refine=refine, **OPTICS)
    assert np.sqrt(np.mean((result.extras["absorption"] - speck) ** 2)) < 0.008
    assert result.extras["optical_path"].max() == pytest.approx(0.5 * 550 / (2 * np.pi), rel=0.05)


@pytest.mark.parametrize("wavelength", [2.51e-6, 8.7e-7])
def test_electrons(wavelength):
    z, optics = np.multiply(Z, 40), {"wavelength": wavelength, "pixel_size": 0.002}
    fy, fx = np.meshgrid(*[np.fft.fftfreq(96, 0.002)] * 2)
    fresnel = np.exp(-1j * np.pi * wavelength * np.multiply.outer(z, fy**2 + fx**2))
    result = sr.retrieve_phase(counts(abs(np.fft.ifft2(np.fft.fft2(np.exp(1j * TRUTH)) * fresnel)) ** 2), z=z, **optics)
    assert error(result) < 0.02
    assert not result.warnings


def test_the_shading_of_a_mosaic_stays_out_of_the_phase():
    phase, z = 1.3 * np.tile(cells(128), (4, 4)), [-4, -2, 0, 2, 4]
    tile = 1 - 0.12 * np.linspace(-1, 1, 64) ** 2
    light = 5000 * np.tile(np.outer(tile, tile), (8, 8))
    stack = np.random.default_rng(0).poisson(light * defocus(np.exp(1j * phase), z))
    assert np.std(sr.retrieve_phase(stack, z=z, na=1.0, **OPTICS).data - phase) < 0.02


def test_fine_detail_of_a_strong_specimen_is_not_taken_for_a_camera_offset():
    stack = 5000 * defocus(np.exp(1.3j * np.tile(cells(128), (6, 6))), [-4, -2, 0, 2, 4])
    noisy = np.random.default_rng(0).poisson(stack).astype(np.float32)
    assert find_offset(noisy).counts == 0
    assert find_offset(noisy + 5000).counts == pytest.approx(5000, rel=0.2)


def test_the_prior_keeps_the_height_of_a_cell_on_a_textured_ground():
    truth, stack, optics = cell_on_a_textured_ground()
    height, _ = np.polyfit(truth.ravel(), sr.retrieve_phase(stack, **optics).data.ravel(), 1)
    assert height == pytest.approx(1, abs=0.03)


def saturated_share(result):
    return next((warning.figures["share"] for warning in result.warnings if warning.code == "phase.saturated"), 0)


@pytest.mark.parametrize("shares", [(0.003, 0.6), (0.6, 0.003), (0.5,)])
def test_a_series_tells_its_most_saturated_plane(shares):
    stack = counts(open_condenser_stack(0.3, 4.4))
    series = np.array([np.minimum(stack, np.quantile(stack, 1 - share, method="lower")) for share in shares])
    worst = max(np.mean(plane == frame.max()) for frame in series for plane in frame)
    assert saturated_share(sr.retrieve_phase(series, axes="TZYX", **RECORDED)) == pytest.approx(worst, abs=0.01)


def test_a_sharp_saturated_patch_warns_unless_it_is_masked_and_a_white_margin_does_not():
    stack = np.random.default_rng(0).poisson(2000 * open_condenser_stack(0.3, 4.4))
    patch, margin = np.zeros((2, *stack.shape[1:]), bool)
    patch[14:-14, 14:-14], margin[:, :20] = True, True
    spoilt, framed = (np.where(region, 4095, stack) for region in (patch, margin))
    assert saturated_share(sr.retrieve_phase(spoilt, **RECORDED)) == pytest.approx(patch.mean())
    assert not saturated_share(sr.retrieve_phase(spoilt, mask=~patch, **RECORDED))
    assert not saturated_share(sr.retrieve_phase(framed, **RECORDED))


def test_refinement_under_a_slight_condenser_is_better_than_none():
    optics = {"z": [-6, -1, 0, 1, 6], "na": 0.8, "na_illumination": 0.05, **OPTICS}
    stack = counts(defocus(np.exp(2j * cells()), **optics))
    refined, linear = (sr.retrieve_phase(stack, refine=each, **optics) for each in ("always", "never"))
    assert error(refined, 2 * cells()) < 0.8 * error(linear, 2 * cells())


def test_refinement_is_kept_where_it_removes_the_halo_of_high_cells_that_the_frame_cuts():
    kept = np.s_[..., 48:-48, 48:-48]
    result = sr.retrieve_phase(stack_of(3 * cells(), na=0.8)[kept], z=Z, na=0.8, remove_tilt=False, **OPTICS)
    assert error(result, 3 * cells()[kept]) < 0.15


def test_a_mask_stays_with_the_camera_when_drift_is_undone():
    truth, drift = cells()[20:], [(0, 5), (0, 2), (0, 0), (0, -2), (0, -5)]
    stack = np.array([np.roll(plane, by, (0, 1)) for plane, by in zip(stack_of(truth), drift, strict=True)])
    mask = np.broadcast_to(np.arange(truth.shape[1]) < 100, truth.shape)  # its edge runs through two cells
    result = sr.retrieve_phase(stack, z=Z, mask=mask, correct_drift=True, **OPTICS)
    assert not result.data[:, 95:].any()
    assert np.std((result.data - truth)[:, :95]) < 0.05


@pytest.mark.parametrize(("z", "is_listed"), [([-4, -1, 0, 1, 4], True), ([-2, 0, 2], False)])
def test_dust_over_a_smooth_specimen_is_not_taken_for_a_missed_focus(z, is_listed):
    for seed in range(3):
        dust = 1 + 0.5 * ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(96, 96)), 3)
        stack = counts(dust * defocus(np.exp(0.5j * TRUTH), z))
        result = sr.retrieve_phase(stack, **({"z": z} if is_listed else {"z_step": 2}), **OPTICS)
        assert not warns(result, "does not reach the focus")
        assert error(result, 0.5 * TRUTH) < 0.03
