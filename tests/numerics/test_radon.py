import numpy as np
import pytest
from skimage import transform

from napari_sparse_recon.numerics.radon import Radon

ANGLES = np.array([0, 13.5, 45, 90, 101, 135, 200, -30])


def blob(size):
    y, x = np.ogrid[:size, :size]
    return np.exp(-((y - size // 2 - 5) ** 2 + (x - size // 2 + 8) ** 2) / 18).astype(np.float32)


def test_the_adjoint_is_exact():
    rng, radon = np.random.default_rng(0), Radon(23, 30, ANGLES, 13.3)
    image, sinogram = (rng.normal(size=shape).astype(np.float32) for shape in ((23, 23), (len(ANGLES), 30)))
    assert np.vdot(radon.forward(image), sinogram) == pytest.approx(np.vdot(image, radon.adjoint(sinogram)), abs=2e-3)


def test_a_gaussian_projects_to_a_gaussian():
    place = 25.5 - 8 * np.cos(np.radians(ANGLES)) - 5 * np.sin(np.radians(ANGLES))
    expected = np.sqrt(18 * np.pi) * np.exp(-((np.arange(50) - place[:, None]) ** 2) / 18)
    np.testing.assert_allclose(Radon(47, 50, ANGLES, 25.5).forward(blob(47)), expected, atol=0.12)


@pytest.mark.filterwarnings("ignore:Radon transform")
@pytest.mark.parametrize("size", [47, 48])
def test_the_geometry_is_scikit_images(size):
    angles = np.concatenate([np.arange(0, 60, 1.0), np.arange(60, 180, 4.0)])
    radon, sinogram = Radon(size, size, angles, size // 2), transform.radon(blob(size), angles).T
    np.testing.assert_allclose(radon.forward(blob(size)), sinogram, atol=0.12)
    middle = np.s_[12:-12, 10:-12]
    np.testing.assert_allclose(radon.filtered_back_projection(sinogram, "ramp")[middle], blob(size)[middle], atol=0.05)
