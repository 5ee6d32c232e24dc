import numpy as np
import pytest
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.methods.deconvolution.optics import (
    FluorescenceMicroscope,
    Objective,
    binned_optical_psf,
    optical_psf,
)
from tests.methods.deconvolution import microscope as sim

OPTICS = {"na": 1.4, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "z_step": sim.Z_STEP}
PERFECT = {"effective_na": 1.4, "rim_transmission": 1, "effective_depth": 0, "coma_y": 0, "coma_x": 0}


def faults(result):
    return {name: result.recipe["settings"][name] for name in PERFECT}


def microscope(coma):
    return FluorescenceMicroscope("widefield", Objective(1.3, sim.OIL, sim.OIL, coma=coma), sim.WAVELENGTH, 0.48)


@pytest.mark.parametrize("coma", [(0.1, 0), (-0.05, 0.08)])
def test_a_psf_with_coma_is_that_of_the_aberrated_pupil(coma):
    pixel, z_step = 0.06, 0.1
    expected = sim.dipoles(1.3, np.arange(-10, 11) * z_step, pixel=pixel, radius=24, size=384, coma=coma)

    def error(coma):
        psf = optical_psf(microscope(coma), pixel, z_step, 31)
        psf = psf[tuple(slice((a - b) // 2, (a + b) // 2) for a, b in zip(psf.shape, expected.shape, strict=True))]
        return np.linalg.norm(psf / psf.sum() - expected / expected.sum()) / np.linalg.norm(expected / expected.sum())

    assert error(coma) < 0.12
    assert error((0, 0)) > 0.35


def test_the_psf_on_bins_is_the_sum_of_its_pixels():
    fine = sim.dipoles(1.3, np.arange(-7, 8) * 0.5, pixel=0.1, radius=58, size=384).reshape(15, 13, 9, 13, 9)
    expected = fine.sum((2, 4)) / fine.sum()
    found = binned_optical_psf(microscope((0, 0)), 0.1, 0.5, 9, (8, 6, 6))
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize("options", [{"microscope": "confocal"}, {"axes": "TYX"}])
def test_coma_is_refused_where_it_is_not_modelled(options):
    with pytest.raises(ValueError, match="only for a widefield stack"):
        sr.deconvolve(np.random.default_rng(0).poisson(20, (8, 32, 32)), coma_x=0.1, **OPTICS, **options)


def test_coma_is_found_and_its_recipe_gives_the_same_result():
    truth, image = sim.record(sim.flat_nucleus, (24, 112, 112), sim.widefield(1.4, 24, coma=(0.06, -0.1)), photons=2000)
    fitted, nominal = (sr.deconvolve(image, fit_cone=on, **OPTICS) for on in (True, False))
    assert (faults(fitted)["coma_y"], faults(fitted)["coma_x"]) == pytest.approx((0.06, -0.1), abs=0.025)
    assert "coma of 0.1" in fitted.notes[0]
    assert sim.regressed_snr(truth, fitted.data) > sim.regressed_snr(truth, nominal.data) + 1.5
    assert np.array_equal(sr.deconvolve(image, **OPTICS, **faults(fitted)).data, fitted.data)


def test_a_cone_narrower_than_the_objective_s_is_found():
    truth, image = sim.record(sim.nucleus, (20, 128, 128), sim.widefield(1.15, 20), photons=2000)
    fitted, nominal = (sr.deconvolve(image, fit_cone=on, **OPTICS) for on in (True, False))
    assert faults(fitted)["effective_na"] == pytest.approx(1.15, abs=0.07)
    assert "effective NA" in fitted.notes[0]
    assert "effective NA" not in nominal.notes[0]
    assert sim.regressed_snr(truth, fitted.data) > sim.regressed_snr(truth, nominal.data) + 2


@pytest.mark.parametrize("depth", [4, -4])
def test_spherical_aberration_is_found_whichever_way_the_stack_runs(depth):
    truth, image = sim.record(sim.nucleus, (20, 80, 80), sim.widefield(1.4, 20, depth), photons=2000)
    fitted, matched = (sr.deconvolve(image, **OPTICS, sample_index=index) for index in (None, sim.OIL))
    assert 0.4 < faults(fitted)["effective_depth"] / depth < 1.3
    assert "µm in index 1.333" in fitted.notes[0]
    assert sim.regressed_snr(truth, fitted.data) > sim.regressed_snr(truth, matched.data) + 2


def dome(rng, shape):
    return sim.nucleus(rng, shape) * (np.arange(shape[0]) >= shape[0] // 2)[:, None, None]


@pytest.mark.parametrize("na", [1.4, 1.2])
def test_a_cell_that_is_flat_on_one_side_is_not_taken_for_aberration(na):
    image = sim.record(dome, (28, 128, 128), sim.widefield(na, 28), photons=2000)[1]
    assert abs(faults(sr.deconvolve(image, max_iter=1, **OPTICS))["effective_depth"]) <= (0 if na == 1.4 else 0.5)


def test_bright_beads_under_a_smooth_cell_are_not_taken_for_aberration():
    def scene(rng, shape):
        cell = 0.5 * ndimage.gaussian_filter(dome(rng, shape), 1.5)
        cell[shape[0] // 2 - 2] = 150 * (rng.random(shape[1:]) < 1e-3)
        return cell

    image = sim.record(scene, (28, 112, 112), sim.widefield(1.4, 28), photons=2000)[1]
    assert faults(sr.deconvolve(image, max_iter=1, **OPTICS))["effective_depth"] == 0


@pytest.mark.parametrize("side", [64, 128])
def test_a_right_cone_is_kept_whether_or_not_the_specimen_fills_the_field(side):
    image = sim.record(sim.nucleus, (20, side, side), sim.widefield(1.4, 20), photons=2000)[1]
    assert faults(sr.deconvolve(image, max_iter=1, **OPTICS)) == PERFECT


def test_the_smooth_caps_of_a_shell_are_not_taken_for_a_fault():
    def shell(rng, shape):
        z, y, x = np.ogrid[tuple(slice(-1, 1, 1j * size) for size in shape)]
        return np.exp(-(((np.sqrt((z / 0.6) ** 2 + (y**2 + x**2) / 0.5**2) - 1) / 0.08) ** 2))

    truth, image = sim.record(shell, (28, 128, 128), sim.widefield(1.4, 28, radius=128), photons=2000)
    fitted, nominal = (sr.deconvolve(image, fit_cone=on, **OPTICS).data for on in (True, False))
    assert sim.regressed_snr(truth, fitted) > sim.regressed_snr(truth, nominal) - 0.3
