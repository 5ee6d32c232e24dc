import numpy as np
import pytest
from scipy import ndimage, optimize

from napari_sparse_recon.methods.phase.background import level
from napari_sparse_recon.methods.phase.likelihood import fit_variances
from napari_sparse_recon.methods.phase.optics import RADII, PhaseMicroscope
from napari_sparse_recon.methods.phase.propagation import AngularSpectrumModel, MeasuredIntensities
from napari_sparse_recon.methods.phase.settings import PhaseSettings
from tests.methods.phase.simulation import OPTICS, bump, defocus

Z = np.array([-3.0, 0.0, 1.5])


@pytest.mark.parametrize("condenser", [0.0, 0.3])
@pytest.mark.parametrize("cycles", [3, 12, 20])
def test_transfer_matches_the_contrast_of_a_weak_grating(condenser, cycles):
    optics = {"na": 0.6, "na_illumination": condenser, **OPTICS}
    transfer = PhaseMicroscope.of(PhaseSettings(z=Z, **optics)).transfer(Z)
    grating = np.tile(np.cos(2 * np.pi * cycles * np.arange(96) / 96), (96, 1))
    for table, unit in ((transfer.phase, 1j), (transfer.absorption, 1)):
        contrast = 2 * np.mean(defocus(np.exp(1e-4 * unit * grating), Z, **optics) * grating, (1, 2)) / 1e-4
        np.testing.assert_allclose([np.interp(cycles / 96, RADII, row) for row in table], contrast, atol=0.06)


@pytest.mark.parametrize(("pupil", "source", "wavenumber"), [(0.2, 0.1, 0.3), (0.3, 0.28, 0.3), (50, 0.05, 2000)])
def test_the_closed_form_matches_a_sum_over_the_source(pupil, source, wavenumber):
    points = np.add.outer(*np.outer([1, 1j], np.linspace(-source, source, 400))).ravel()
    points, frequencies = points[abs(points) < source], np.array([1e-3, 0.03, 0.12, 0.25])
    scattered, z = abs(points + frequencies[:, None]), Z * wavenumber
    lags = 2 * np.pi * (np.sqrt(wavenumber**2 - abs(points) ** 2) - np.sqrt((wavenumber**2 - scattered**2).clip(0)))
    expected = 2 * np.mean(np.exp(10j * np.multiply.outer(z, lags)) * (scattered <= pupil), -1)
    response = PhaseMicroscope(0.1, wavenumber, pupil, source).response(frequencies, z)
    np.testing.assert_allclose(response.absorption + 1j * response.phase, expected, atol=0.02)
    np.testing.assert_allclose(response.phase[:, 0], expected[:, 0].imag, rtol=0.03)


def test_the_cost_is_the_gaussian_likelihood_at_the_best_variances():
    rng, planes = np.random.default_rng(0), 6
    patterns = np.concatenate([rng.normal(size=(4, 1, 2, planes)), np.ones((4, 1, 1, planes))], 2)
    samples = rng.normal(size=(4, 50, 3)) * [3, 1, 0.7] @ patterns[:, 0] + 0.5 * rng.normal(size=(4, 50, planes))
    seen = samples.transpose(0, 2, 1) @ samples / 50

    def cost(logs):
        model = patterns[:, 0].transpose(0, 2, 1) * np.exp(logs[:3]) @ patterns[:, 0] + np.exp(logs[3]) * np.eye(planes)
        return np.mean(np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, seen), axis1=1, axis2=2)) / 2

    best, totals = optimize.minimize(cost, np.zeros(4)), np.trace(seen, axis1=1, axis2=2)
    known = (np.ones(4), totals, np.full(4, 50.0), np.array([0, 4]), 1e-3, np.full((1, 1), 1e3))
    *_, noise, found = fit_variances(patterns, patterns @ seen[:, None], *known)[0, 0]
    assert (found, noise) == (pytest.approx(best.fun, abs=1e-3), pytest.approx(np.exp(best.x[3]), rel=0.04))


def propagation(images, boundary="open", **options):
    ones = np.ones(images.shape[1:], np.float32)
    given = MeasuredIntensities(images.astype(np.float32), ones, ones, periodic=boundary == "periodic")
    return AngularSpectrumModel(given, Z, PhaseMicroscope.of(PhaseSettings(z=Z, **OPTICS, **options)))


def test_propagation_matches_brute_force():
    specimen = np.stack([bump(48, 3), bump(48, -0.2)]).astype(np.float32)
    images = defocus(np.exp(1j * specimen[0] + specimen[1]), Z, na=0.7)
    assert np.abs(propagation(images, na=0.7, boundary="periodic").residuals(specimen)).max() < 1e-4


@pytest.mark.parametrize("options", [{"boundary": "periodic"}, {}, {"na": 0.6, "na_illumination": 0.2}])
def test_the_misfit_gradient_matches_finite_differences(options):
    rng = np.random.default_rng(0)
    model = propagation(1 + 0.1 * rng.normal(size=(3, 21, 26)), **options)
    weights = 1 / (1 + model.lookup.radius), model.lookup.radius
    specimen, direction = 0.3 * rng.normal(size=(2, 2, *model.lookup.basis.shape)).astype(np.float32)
    ahead, behind = (model.misfit(specimen + step * direction, *weights)[0] for step in (0.01, -0.01))
    assert np.sum(model.misfit(specimen, *weights)[1] * direction) == pytest.approx((ahead - behind) / 0.02, rel=5e-3)


def test_levelling_ignores_the_cell():
    tilted = (bump() + 5 + 0.01 * np.arange(96)).astype(np.float32)
    np.testing.assert_allclose(level(tilted, None, remove_tilt=True), bump(), atol=2e-3)
    assert np.ptp(level(tilted, None, remove_tilt=False)[0]) == pytest.approx(0.95, abs=1e-3)


@pytest.mark.parametrize("noise", [1e-3, 0.05], ids=["clean", "as rough as the lenses are curved"])
def test_the_background_is_found_between_lenses_that_cover_most_of_the_field(noise):
    lenses = 50 * np.maximum(1 - (np.hypot(*(np.mgrid[:240, :240] % 120 - 59.5)) / 57) ** 2, 0)
    noisy = (lenses + 7 + np.random.default_rng(0).normal(0, noise, lenses.shape)).astype(np.float32)
    np.testing.assert_allclose(level(noisy, None, remove_tilt=True), noisy - 7, atol=0.05)


@pytest.mark.parametrize(("side", "pitch", "radius"), [(240, 70, 34), (128, 28, 13)])
def test_the_smooth_flanks_of_close_lenses_are_not_taken_for_the_background(side, pitch, radius):
    y, x = np.mgrid[10 : 10 + side, 25 : 25 + side] % pitch - pitch / 2
    lenses = 125 * np.maximum(1 - (np.hypot(y, x) / radius) ** 2, 0)
    noisy = ndimage.gaussian_filter(lenses, 1) + np.random.default_rng(0).normal(0, 0.05, lenses.shape)
    assert np.median(level(noisy.astype(np.float32), None, remove_tilt=True)[lenses == 0]) == pytest.approx(0, abs=1)


@pytest.mark.parametrize("remove_tilt", [False, True])
def test_a_tiny_change_does_not_make_the_background_jump(remove_tilt):
    rng = np.random.default_rng(0)
    cloudy = (bump() + 0.3 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 6)).astype(np.float32)
    nudged = cloudy + rng.normal(0, 1e-5, (8, 96, 96)).astype(np.float32)
    corners = [level(phase, None, remove_tilt=remove_tilt)[0, 0] for phase in nudged]
    assert np.ptp(corners) < 2e-4
