from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal

import napari_sparse_recon as sr
from napari_sparse_recon.methods.deconvolution.cone_fitting import ConeTrial
from napari_sparse_recon.methods.deconvolution.widefield import BinnedSolution
from napari_sparse_recon.numerics.binning import binned
from tests.methods.deconvolution import microscope as sim
from tests.methods.deconvolution.scenes import error

OPTICS = {"na": 1.4, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "z_step": sim.Z_STEP}


def cell(rng, shape):
    """Filaments in a patch of an otherwise empty field."""
    z, y, x = np.ogrid[tuple(slice(-size / 2, size / 2) for size in shape)]
    return sum(sim.filaments(rng, shape) for _ in range(3)) * (np.hypot(y, x) < 26) * (np.abs(z) < 5)


@cache
def stack():
    return sim.record(cell, (20, 112, 112), sim.widefield(1.4, 20), photons=1000)


@cache
def steady():
    return sr.deconvolve(stack()[1], **OPTICS)


def lit(gains):
    return (stack()[1] - sim.OFFSET) * gains[:, None, None] + sim.OFFSET


@pytest.mark.parametrize(
    ("options", "gain"),
    [({}, 3.1), ({"method": "tv"}, 3.9), ({"method": "richardson-lucy"}, 5.7), ({"upsample": 2}, 2.6)],
)
def test_a_stack_is_restored_to_scale_without_a_warning(options, gain):
    """Filaments are one voxel thin, so a prior that asks for smoothness gains fewer dB than Richardson-Lucy does."""
    (truth, image), result = stack(), sr.deconvolve(stack()[1], **OPTICS, **options)
    found = result.data.reshape(20, -1, 112, 112).mean(1) - result.recipe["settings"]["offset"]
    assert (result.converged, result.warnings) == (True, ())
    assert sim.regressed_snr(truth, found) > sim.regressed_snr(truth, image) + gain
    # The result holds the light of ten depths of focus.
    depth_of_focus = 0.88 * sim.WAVELENGTH / (sim.OIL - np.sqrt(sim.OIL**2 - 1.4**2))
    in_one_plane = truth.sum() * sim.widefield(1.4, 20)[19].sum()
    assert found.sum() == pytest.approx(in_one_plane * 10 * depth_of_focus / sim.Z_STEP, rel=0.15)


def test_the_same_specimen_is_as_bright_from_fewer_planes_or_longer_steps():
    def light(image, **options):
        result = sr.deconvolve(image, **OPTICS | options, offset=sim.OFFSET + 5)
        return (result.data - sim.OFFSET - 5).sum() * options.get("z_step", sim.Z_STEP)

    image = stack()[1][:, 16:-16, 16:-16]
    whole = light(image)
    assert light(image[4:16]) == pytest.approx(whole, rel=0.1)
    assert light(image[::2], z_step=2 * sim.Z_STEP) == pytest.approx(whole, rel=0.1)


@pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
def test_an_even_glow_leaves_neither_false_layers_nor_a_moat(method):
    image = stack()[1] + np.random.default_rng(1).poisson(400, stack()[1].shape)
    empty = sr.deconvolve(image, method=method, **OPTICS).data[:, np.hypot(*np.ogrid[-56:56, -56:56]) > 32]
    assert np.quantile(empty, (0.001, 0.999)) == pytest.approx(sim.OFFSET + 405, abs=85)


def test_the_first_picture_comes_before_any_iteration_and_is_better_than_the_stack():
    (truth, image), seen = stack(), []
    sr.deconvolve(image, max_iter=1, tol=0, callback=seen.append, **OPTICS)
    assert seen[0].iteration == 0
    assert sim.regressed_snr(truth, seen[0].data) > sim.regressed_snr(truth, image) + 1


def test_flicker_is_found_and_corrected():
    image = sim.record(sim.nucleus, (20, 64, 64), sim.widefield(1.4, 20), photons=2000)[1]
    flickering = (image - sim.OFFSET) * np.random.default_rng(0).normal(1, 0.03, (20, 1, 1)) + sim.OFFSET
    clean, corrected = (sr.deconvolve(a, offset=sim.OFFSET, **OPTICS) for a in (image, flickering))
    left = sr.deconvolve(flickering, offset=sim.OFFSET, correct_flicker=False, **OPTICS)
    assert "flicker" in " ".join(corrected.notes)
    assert "flicker" not in " ".join(clean.notes)
    assert error(corrected.data, clean.data) < 0.5 * error(left.data, clean.data)


def test_bleaching_is_corrected():
    found, left = (sr.deconvolve(lit(0.98 ** np.arange(20)), correct_bleaching=on, **OPTICS) for on in (True, False))
    assert error(found.data, steady().data) < 0.3 * error(left.data, steady().data)


def test_bleaching_in_a_sectioned_stack():
    def in_every_plane(rng, shape):
        return np.array([sim.filaments(rng, shape[1:]) for _ in range(shape[0])])

    truth, image = sim.record(in_every_plane, (24, 96, 96), sim.gaussian(3)[None], photons=500)
    faded = (image - sim.OFFSET) * 0.97 ** np.arange(24)[:, None, None] + sim.OFFSET
    found = sr.deconvolve(faded, fwhm=3, fwhm_z=0.5, correct_bleaching=True, offset=sim.OFFSET).data - sim.OFFSET - 5
    assert found[-8:].sum() / truth[-8:].sum() == pytest.approx(found[:8].sum() / truth[:8].sum(), rel=0.1)


def test_detail_in_focus_places_the_light_that_a_narrow_cone_cannot():
    """The nucleus is wider than the cone ever gets, so its middle is as bright in every plane."""
    psf = sim.dipoles(0.6, np.arange(-19, 20) * 1.0, pixel=0.3, radius=32, size=192)
    truth, image = sim.record(sim.flat_nucleus, (20, 112, 112), psf / psf.sum(), photons=2000)
    optics = OPTICS | {"na": 0.6, "pixel_size": 0.3, "z_step": 1.0, "immersion_index": sim.OIL}
    found = (sr.deconvolve(image, **optics).data - sim.OFFSET - 5).sum((1, 2))
    is_far = ~ndimage.binary_dilation(truth.any((1, 2)))
    assert found[is_far].sum() < 0.12 * found.sum()


def test_dim_spots_above_a_bright_nucleus_keep_their_light():
    places = [(2, y, x) for y in (36, 60) for x in (36, 60)]

    def scene(rng, shape):
        spots = np.zeros(shape)
        spots[*(np.add(places, (0, 32, 32)).T)] = 10
        return sim.flat_nucleus(rng, shape) + ndimage.gaussian_filter(spots, (0.5, 0.7, 0.7))

    truth, image = sim.record(scene, (20, 96, 96), sim.widefield(1.4, 20), photons=5000)
    found = sr.deconvolve(image, offset=sim.OFFSET + 5, **OPTICS).data - sim.OFFSET - 5
    kept, true = (
        sum(a[:5, y - 2 : y + 3, x - 2 : x + 3].sum() for _, y, x in places) / a.sum() for a in (found, truth)
    )
    assert kept == pytest.approx(true, rel=0.3)


@cache
def smooth_body():
    """Its edge has all the detail, so its bright middle looks as empty as the field around it."""

    def body(rng, shape):
        return sim.nucleus(rng, shape).astype(bool) * 1.0

    return sim.record(body, (20, 64, 64), sim.widefield(1.33, 20), photons=2000)


def test_the_inside_of_a_smooth_body_is_not_taken_for_the_background():
    result = sr.deconvolve(smooth_body()[1], **OPTICS | {"na": 1.33})
    assert result.recipe["settings"]["offset"] == pytest.approx(sim.OFFSET + 5, abs=100)  # of 2000
    assert result.warnings == ()


@pytest.mark.parametrize("offset", [600, 900, 1200])
def test_an_offset_above_much_of_the_stack_is_warned_of_and_the_result_stays_bounded(offset):
    result = sr.deconvolve(smooth_body()[1], offset=offset, **OPTICS)
    assert result.data.max() < 20 * smooth_body()[1].max()
    assert "deconvolution.poor_fit" in [warning.code for warning in result.warnings]


def test_the_light_that_wraps_around_a_thin_grid_is_known():
    psf, scene = sim.widefield(1.4, 16).astype(np.float32), np.zeros((16, 96, 112), np.float32)
    scene[2:5, 30:60, 4:20] = 1000
    image = signal.fftconvolve(scene, psf, "same")
    wrapped = signal.fftconvolve(np.tile(np.pad(scene, ((0, 0), (8, 8), (4, 8))), (1, 3, 3)), psf, "same")
    expected = binned(image - wrapped[:, 120:216, 128:240], (1, 8, 8))
    found = BinnedSolution.solve(binned(image, (1, 8, 8)), 8, psf, 40).wraparound_error(
        (16, 112, 124), ((0, 0), (8, 8), (4, 8))
    )
    assert np.linalg.norm(found - expected) < 0.25 * np.linalg.norm(expected)


def test_a_psf_that_fits_badly_sharpens_less(monkeypatch):
    tilted = np.array([np.roll(plane, (z - 15) // 3, 1) for z, plane in enumerate(sim.widefield(1.4, 16))])
    truth, image = sim.record(sim.nucleus, (16, 48, 48), tilted, photons=30_000)
    bounded = sr.deconvolve(image, fit_cone=False, max_iter=30, tol=0, **OPTICS).data
    monkeypatch.setattr(ConeTrial, "misfit", lambda *_: 0.0)
    trusting = sr.deconvolve(image, fit_cone=False, max_iter=30, tol=0, **OPTICS).data
    assert sim.regressed_snr(truth, bounded) > sim.regressed_snr(truth, trusting) + 0.1


@pytest.mark.parametrize(("factor", "code"), [(3, "unlikely_cone"), (0.5, "poor_fit")])
def test_a_wrong_z_step_is_warned_of(factor, code):
    result = sr.deconvolve(stack()[1], **OPTICS | {"z_step": factor * sim.Z_STEP})
    assert f"deconvolution.{code}" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize("specimen", [sim.spots, sim.filaments])
def test_haze_is_removed_from_a_single_plane(specimen):
    truth, image, optics = sim.thick_specimen(specimen, 1.4, 2000, size=160)
    result = sr.deconvolve(image, remove_haze=True, **optics)
    assert error(result.data - sim.OFFSET, truth) < 0.5 * error(image - sim.OFFSET, truth)
    assert (result.data + result.extras["haze"]).mean() == pytest.approx(image.mean(), rel=0.02)
    assert result.warnings == ()
    with pytest.raises(ValueError, match="single planes"):
        sr.deconvolve(stack()[1], remove_haze=True, **OPTICS)


def test_crowded_filaments_stay_whole_without_their_haze_and_are_warned_of():
    def mesh(rng, shape):
        return sum(sim.filaments(rng, shape) for _ in range(7))

    truth, image = sim.record(mesh, (96, 96), sim.widefield(1.3), photons=2000)
    optics = {"na": 1.3, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "offset": sim.OFFSET}
    result = sr.deconvolve(image + 500, remove_haze=True, **optics)
    crests = truth > np.quantile(truth, 0.8)
    assert np.mean(result.data[crests] - sim.OFFSET < 0.1 * truth[crests]) < 0.01
    assert [warning.code for warning in result.warnings] == ["deconvolution.crowded_haze"]


@pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
def test_a_nucleus_in_focus_is_not_taken_for_haze(method):
    y, x = np.ogrid[-100:100, -100:100]
    nucleus, haze = 200.0 * (np.hypot(y - 20, x) < 22), 100 + 80 * np.exp(-(y**2 + (x - 40) ** 2) / 2e4)
    _, image = sim.record(lambda *_: np.pad(nucleus + haze, 32, "edge"), (200, 200), sim.gaussian(2.5), photons=380)
    found = sr.deconvolve(image, fwhm=2.5, remove_haze=True, offset=sim.OFFSET, method=method).data - sim.OFFSET
    assert found[110:130, 90:110].mean() == pytest.approx(200, rel=0.15)
    assert found[:60].mean() < 15
