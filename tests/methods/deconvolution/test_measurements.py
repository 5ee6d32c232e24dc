"""What is measured on a result afterwards: the count and the light of spots, holes, and faint texture."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.feature import peak_local_max

import napari_sparse_recon as sr
from napari_sparse_recon.methods.deconvolution.faint_detail import faint_texture
from tests.methods.deconvolution.scenes import error

SIGMA, FWHM = 1.4, 3.3
both_solvers = pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])


def recorded(scene):
    return 100 + np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, SIGMA))


def lattice(*shape):
    """Points 22 voxels apart, and each voxel's distance from the nearest."""
    points = np.zeros(shape)
    points[(slice(11, None, 22),) * len(shape)] = 1
    return points, ndimage.distance_transform_edt(points == 0)


@both_solvers
@pytest.mark.parametrize(("shape", "photons"), [((110, 110), 5000), ((22, 44, 44), 20_000)])
def test_bright_spots_on_an_uneven_glow_get_no_moat_and_no_neighbours(method, shape, photons):
    (points, distance), glow = lattice(*shape), np.broadcast_to(np.linspace(40, 50, shape[-1]), shape)
    found = sr.deconvolve(recorded(glow + photons * points), fwhm=FWHM, fwhm_z=FWHM, method=method).data - 100
    assert len(peak_local_max(found - glow, threshold_abs=5 * np.sqrt(45))) == points.sum()
    assert (found / glow)[(distance >= 2.5) & (distance < 4.5)].mean() == pytest.approx(1, abs=0.1)
    assert (found - glow)[distance < 4.5].sum() == pytest.approx(photons * points.sum(), rel=0.05)


@both_solvers
@pytest.mark.parametrize("radius", [2, 7])
def test_a_dark_hole_is_not_filled_by_the_glow(method, radius):
    is_hole = np.hypot(*np.ogrid[-40:40, -40:40]) <= radius
    image = recorded(np.where(is_hole, 50.0, 500))
    kept, free = (sr.deconvolve(image, fwhm=FWHM, method=method, keep_glow=on).data for on in (True, False))
    assert kept[is_hole].mean() < min(free[is_hole].mean() + 15, image[is_hole].mean() - 20)


def test_dim_spots_keep_most_of_their_light_and_an_empty_field_gets_none():
    points, distance = lattice(154, 154)
    found, near = sr.deconvolve(recorded(20 + 120 * points), fwhm=FWHM).data, distance < 4
    assert (found[near] - found[distance > 7].mean()).sum() == pytest.approx(120 * points.sum(), rel=0.25)
    assert np.ptp(sr.deconvolve(recorded(20 + 0 * points), fwhm=FWHM).data) < np.sqrt(20)


def test_faint_fibres_come_out_as_well_as_from_the_best_gaussian_filter():
    fibres = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(128, 128)), (1.5, 6))
    truth = 100 + 3 * fibres / fibres.std()
    image = np.random.default_rng(0).poisson(truth).astype(float)
    best = min(error(ndimage.gaussian_filter(image, sigma), truth) for sigma in np.geomspace(1, 6, 12))
    kept, waxy = (error(sr.deconvolve(image, keep_texture=on).data, truth) for on in (True, False))
    assert kept < min(1.02 * best, 0.97 * waxy)


@pytest.mark.parametrize("shape", [(45, 70), (7, 33, 40)])
def test_the_patches_add_up_to_the_image(shape):
    """With no noise to fear, every term of the residual comes back by the same share."""
    predicted, residual = np.random.default_rng(0).normal(size=(2, *shape)).astype(np.float32)
    step = faint_texture(predicted, residual, (1.0,) * len(shape), None, strength=1e-12)
    share = np.vdot(step, residual) / np.vdot(residual, residual)
    assert 0.5 < share < 1
    assert error(step, share * residual) < 1e-3
