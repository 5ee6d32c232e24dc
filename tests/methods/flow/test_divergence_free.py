import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.methods.flow.divergence_free import DivergenceFreeFrame
from napari_sparse_recon.methods.flow.lattice import Lattice
from tests.methods.flow.fields import central_divergence, error, noisy, vortex

CASES = [((9, 8), (1, 1.5)), ((5, 6, 7), (2, 1, 1.2))]


@pytest.mark.parametrize(("shape", "spacing"), CASES)
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("walls", [0, 0.08])
def test_leray_is_the_orthogonal_projection_and_the_wavelets_leave_no_divergence(shape, spacing, boundary, walls):
    rng = np.random.default_rng(0)
    data, inside = rng.normal(size=(len(shape), *shape)), rng.random(shape) >= walls
    divergence, given = central_divergence(inside, spacing, boundary == "periodic"), (data * inside).ravel()
    options = {"mask": inside, "spacing": spacing, "boundary": boundary, "outliers": "keep"}
    projected = sr.denoise_flow(data, method="leray", **options).data
    np.testing.assert_allclose(projected.ravel(), given - np.linalg.pinv(divergence) @ divergence @ given, atol=3e-4)
    shrunk = sr.denoise_flow(data, method="divfree-wavelet", weight=0.2, **options).data
    assert shrunk.std() > 0.3
    assert np.abs(divergence @ shrunk.ravel()).max() < 1e-4


@pytest.mark.parametrize("shape", [(1, 33, 40), (17, 20, 18)])
@pytest.mark.parametrize("periodic", [False, True])
def test_the_frame_is_tight(shape, periodic):
    lattice = Lattice(np.ones((1, *shape), bool), (1.4, 1, 1.1), periodic)
    frame = DivergenceFreeFrame(lattice)
    field = frame.project(lattice.pack(np.random.default_rng(0).normal(size=(2 + (shape[0] > 1), 1, *shape))))
    bands = list(frame.analyse(field))
    assert all(band.any() for band in bands)
    assert sum(np.sum(band**2) for band in bands) == pytest.approx(np.sum(field**2), rel=1e-5)
    np.testing.assert_allclose(frame.synthesise(iter(bands)), field, atol=1e-4)


def test_flow_through_open_edges_is_kept():
    y, x = np.indices((20, 30)) / 10
    strain = np.stack([1 - y, 2 + x])
    np.testing.assert_allclose(sr.denoise_flow(strain, method="leray").data, strain, atol=1e-4)


def test_wavelets_remove_most_noise():
    truth = vortex((24, 28, 32))
    assert error(sr.denoise_flow(noisy(truth, 0.2), method="divfree-wavelet").data, truth) < 0.03
