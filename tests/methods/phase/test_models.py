import numpy as np
import pytest
from scipy import ndimage

from napari_sparse_recon.methods.phase.background import level
from napari_sparse_recon.methods.phase.optics import RADII, weak_object_transfer
from napari_sparse_recon.methods.phase.planes import Planes
from napari_sparse_recon.methods.phase.propagation import Propagation
from napari_sparse_recon.methods.phase.settings import PhaseSettings
from tests.methods.phase.simulation import OPTICS, bump, defocus

Z = np.array([-3.0, 0.0, 1.5])


@pytest.mark.parametrize("condenser", [0.0, 0.3])
@pytest.mark.parametrize("cycles", [3, 12, 20])
def test_transfer_matches_the_contrast_of_a_weak_grating(condenser, cycles):
    optics = {"na": 0.6, "na_illumination": condenser, **OPTICS}
    transfer = weak_object_transfer(Z, PhaseSettings(z=Z, **optics))
    grating = np.tile(np.cos(2 * np.pi * cycles * np.arange(96) / 96), (96, 1))
    for table, unit in ((transfer.phase, 1j), (transfer.absorption, 1)):
        contrast = 2 * np.mean(defocus(np.exp(1e-4 * unit * grating), Z, **optics) * grating, (1, 2)) / 1e-4
        np.testing.assert_allclose([np.interp(cycles / 96, RADII, row) for row in table], contrast, atol=0.06)


def propagation(images, **options):
    planes = Planes((images - 1).astype(np.float32), np.ones(images.shape[1:], np.float32), None, None)
    return Propagation(planes, Z, PhaseSettings(z=Z, **OPTICS, **options))


def test_propagation_matches_brute_force():
    specimen = np.stack([bump(48, 3), bump(48, -0.2)]).astype(np.float32)
    images = defocus(np.exp(1j * specimen[0] + specimen[1]), Z, na=0.7)
    assert np.abs(propagation(images, na=0.7, boundary="periodic").residuals(specimen)).max() < 1e-4


@pytest.mark.parametrize("options", [{"boundary": "periodic"}, {}, {"na": 0.6, "na_illumination": 0.2}])
def test_the_misfit_gradient_matches_finite_differences(options):
    rng = np.random.default_rng(0)
    model = propagation(1 + 0.1 * rng.normal(size=(3, 21, 26)), **options)
    weights = 1 / (1 + model.rings.radius)
    specimen, direction = 0.3 * rng.normal(size=(2, 2, 21, 26)).astype(np.float32)
    ahead, behind = (model.misfit(specimen + step * direction, weights)[0] for step in (0.01, -0.01))
    assert np.sum(model.misfit(specimen, weights)[1] * direction) == pytest.approx((ahead - behind) / 0.02, rel=5e-3)


def test_levelling_ignores_the_cell():
    tilted = (bump() + 5 + 0.01 * np.arange(96)).astype(np.float32)
    np.testing.assert_allclose(level(tilted, None, remove_tilt=True), bump(), atol=2e-3)
    assert np.ptp(level(tilted, None, remove_tilt=False)[0]) == pytest.approx(0.95, abs=1e-3)


@pytest.mark.parametrize("remove_tilt", [False, True])
def test_a_tiny_change_does_not_make_the_background_jump(remove_tilt):
    rng = np.random.default_rng(0)
    cloudy = (bump() + 0.3 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 6)).astype(np.float32)
    nudged = cloudy + rng.normal(0, 1e-5, (8, 96, 96)).astype(np.float32)
    corners = [level(phase, None, remove_tilt=remove_tilt)[0, 0] for phase in nudged]
    assert np.ptp(corners) < 2e-4
