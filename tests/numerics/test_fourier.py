"""Our transform against SciPy's in double precision, at every radix and every way of leaving lanes over."""

import numpy as np
import pytest
from scipy import fft

from napari_sparse_recon.numerics.fourier import Fourier, fast_length
from napari_sparse_recon.numerics.parallel import working

SHAPES = [
    (32, 32),
    (35, 45),
    (49, 64),
    (250, 162),
    (1, 32, 63),
    (7, 10, 36),
    (2, 27, 40),
    (24, 56, 96),
    (33, 44),
    (4, 5),
]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("threads", [1, 3])
def test_transforms_and_filters_match_scipy(shape, threads):
    rng, fourier = np.random.default_rng(0), Fourier(shape)
    image = rng.normal(size=shape).astype(np.float32)
    image.flags.writeable = False
    spectrum = fft.rfftn(image.astype(float))
    # It is not the spectrum of any real image, so the imaginary parts that SciPy ignores are tested too.
    gain = (rng.normal(size=spectrum.shape) + 1j * rng.normal(size=spectrum.shape)).astype(np.complex64)
    with working(threads, lambda: None):
        np.testing.assert_allclose(fourier.forward(image[None]), spectrum, atol=3e-6 * image.size**0.5)
        np.testing.assert_allclose(fourier.inverse(gain.copy())[0], fft.irfftn(gain, shape), atol=1e-6)
        for factor, adjoint in ((gain, False), (gain, True), (gain.real.copy(), False)):
            expected = fft.irfftn(spectrum * (factor.conj() if adjoint else factor), shape)
            np.testing.assert_allclose(fourier.filter(image[None], factor, adjoint=adjoint)[0], expected, atol=1e-5)


def test_fast_lengths_waste_little():
    for least in range(1, 3000):
        length = rest = fast_length(least)
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        assert rest == 1
        assert least <= length <= 1.12 * least + 3
