import numpy as np
from skimage import transform

import napari_sparse_recon as sr
from napari_sparse_recon.samples.undersampled import phantom
from tests.contract import MethodContract


class TestFourier(MethodContract):
    function = staticmethod(sr.reconstruct_fourier)
    axes = "RYX"
    direct = ("zero-filled",)

    def example(self):
        spectrum = np.fft.fftshift(np.fft.fft2(phantom(45)[:, 2:-2], norm="ortho"))
        return np.stack([spectrum.real, spectrum.imag]), {"pattern": "radial", "lines": 20}


class TestSinogram(MethodContract):
    function = staticmethod(sr.reconstruct_sinogram)
    axes = "YX"
    direct = ("back-projection",)

    def example(self):
        sinogram = transform.radon(phantom(31), np.arange(0, 180, 7.2))
        return (sinogram + np.random.default_rng(0).normal(0, 0.05, sinogram.shape)).astype(np.float32), {}
