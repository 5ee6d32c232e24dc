"""The plain body of each operation, on a device, against its kernel, at sizes that leave something over."""

import numpy as np
import pytest
import torch
from scipy import fft

from napari_sparse_recon.measuring.fills import find_fills
from napari_sparse_recon.measuring.hot_pixels import find_hot_pixels
from napari_sparse_recon.measuring.saturation import find_ceiling
from napari_sparse_recon.numerics import arrays, binning, derivatives, reductions
from napari_sparse_recon.numerics.admm import LowerBound, admm
from napari_sparse_recon.numerics.arrays import to_numpy
from napari_sparse_recon.numerics.blur import Blur
from napari_sparse_recon.numerics.fidelities import PixelFidelity
from napari_sparse_recon.numerics.fourier import Fourier
from napari_sparse_recon.numerics.holes import fill_holes
from napari_sparse_recon.numerics.priors import Potential, SplitPrior
from napari_sparse_recon.numerics.radon import Radon
from napari_sparse_recon.numerics.transforms import Basis, resample


def random(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def holed(*shape):
    image = random(*shape)
    image[image > 1.2], image[..., 2:11] = np.nan, np.nan
    return image


def speckled():
    """It has hot and dead pixels, alone and in pairs, at edges and corners, and beside missing ones."""
    image, rng = random(3, 40, 41), np.random.default_rng(1)
    for value in (80, -80, np.nan):
        image[rng.random(image.shape) < 0.01] = value
    image[0, 0, 0] = image[1, -1, 5:7] = image[2, 8, -1] = 90
    return image


def with_a_fill():
    image = random(2, 50, 60) + 20
    image[1, :, :15] = 0
    return image


RADON = Radon(21, 26, np.arange(0, 360, 11.0), 12.3)
OPERATIONS = {
    "binned": (random(5, 11, 14), lambda x: binning.binned(x, (2, 4, 3))),
    "binned by more than there is": (random(3, 9), lambda x: binning.binned(x, (4, 1), squared=True)),
    "binned with holes": (holed(9, 20), lambda x: binning.binned(x, (2, 2))),
    "enlarged": (random(3, 4, 5), lambda x: binning.enlarged(x, (2, 4, 3), (5, 13, 15))),
    "smoothed": (random(4, 30, 9), lambda x: binning.smoothed(x, (2.2, 0, 5.7))),
    "box mean": (random(7, 30), lambda x: binning.box_mean(x, 9, "wrap") + 2 * binning.box_mean(x, 9, "reflect")),
    "nearest samples": (random(20, 30), lambda x: binning.nearest_samples(x, (7, 11))),
    "filled holes": (holed(3, 13, 21), fill_holes),
    "padded": (random(4, 5), lambda x: arrays.padded(arrays.padded(x, [(0, 2), (3, 1)], "edge"), [(1, 0), (0, 0)])),
    "interpolated": (random(6, 7), lambda x: arrays.interpolated(x, np.array([-1, 0, 0.5, 1]), np.arange(4.0) ** 2)),
    "extremes": (holed(9, 20), reductions.extremes),
    "median": (random(6, 7), reductions.median),
    "hot pixels": (speckled(), find_hot_pixels),
    "fills": (with_a_fill(), find_fills),
    "ceiling": (np.minimum(random(50, 50), 1.5), find_ceiling),
    "real transform": (random(1, 6, 35, 33), Fourier((6, 35, 33)).forward),
    "complex transform": (random(2, 9, 10), Fourier((9, 10), is_complex=True).forward),
    "periodic resampling": (random(2, 12, 15), lambda x: resample(x, (17, 8), periodic=True)),
    "derivatives' spectrum": (
        random(1),
        lambda x: derivatives.directional(2, (2, 1, 1)).spectrum(Fourier((5, 6, 7)).frequencies(), x),
    ),
    "projection": (random(21, 21), RADON.forward),
    "its adjoint": (random(33, 26), RADON.adjoint),
    "filtered back-projection": (random(33, 26), lambda x: RADON.filtered_back_projection(x, "hann")),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_plain_body_matches_the_kernel(name, device):
    data, operation = OPERATIONS[name]
    expected, found = operation(data.copy()), operation(device.put(data))
    assert np.any(expected)
    if isinstance(expected, np.ndarray):
        assert isinstance(found, torch.Tensor)
        found = to_numpy(found)
        assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, atol=2e-5 * np.nanmax(np.abs(expected)))


@pytest.mark.parametrize("shape", [(8, 12), (7, 9), (1, 2), (3, 4, 5)], ids=str)
def test_the_cosine_transform_is_scipys(shape, device):
    basis, image = Basis(shape, periodic=False), random(2, *shape)
    expected = fft.dctn(image, axes=basis.axes, norm="ortho")
    np.testing.assert_allclose(to_numpy(basis.forward(device.put(image))), expected, atol=1e-5)
    np.testing.assert_allclose(to_numpy(basis.inverse(device.put(expected))), image, atol=1e-5)


def test_widefield_admm_runs_on_the_meta_device_which_holds_no_values_and_takes_no_host_array():
    shape = (12, 32, 32)
    x, taps = torch.empty((1, *shape), device="meta"), torch.empty((23, 15, 15), device="meta")
    fit = PixelFidelity(Blur.deep(Fourier(shape), taps, range(2, 10)), x[0], 5.0, 0.1, x)
    prior = SplitPrior(derivatives.directional(2, (2, 1, 1)), Potential(1.0, 0.1), 0.5, None)
    iterates = admm(fit, prior, x, LowerBound(0.0, 0.1, x))
    assert all((last := next(iterates)).is_meta and last.shape == x.shape for _ in range(3))
