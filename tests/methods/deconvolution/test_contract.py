from functools import partial

import numpy as np

import napari_sparse_recon as sr
from tests.blemishes import BLEMISHES
from tests.contract import BlemishContract, MethodContract
from tests.methods.deconvolution.scenes import gaussian, observe, specimen


class TestDeconvolution(MethodContract):
    function = staticmethod(sr.deconvolve)
    axes = "YX"

    def example(self):
        psf = gaussian(1.3, 1.3).astype(np.float32)
        return observe(specimen(53, 61), psf)[1].astype(np.float32), {"psf": psf}


class TestBlemishes(BlemishContract):
    function = staticmethod(sr.deconvolve)
    scale_power = 1
    blemishes = sorted(set(BLEMISHES) - {"camera offset", "dark frame", "bright spot in one plane"})
    unit_slips = ({"pixel_size": 6.5}, {"pixel_size": 0.0065}, {"pixel_size": 65})

    def scene(self):
        truth, image = observe(specimen(140, 150) / 4, gaussian(1.4, 1.4))
        return image.astype(np.float32), {"fwhm": 0.214, "pixel_size": 0.065}, truth


class TestBlemishesWithRichardsonLucy(TestBlemishes):
    function = staticmethod(partial(sr.deconvolve, method="richardson-lucy"))


class TestBlemishesWithTv(TestBlemishes):
    function = staticmethod(partial(sr.deconvolve, method="tv"))
    unit_slips = TestBlemishes.unit_slips[:1]


class TestBlemishesInAStack(TestBlemishes):
    blemishes = ("bright spot", "hot pixel", "overexposure", "sub-pixel shift", "zero fill")
    unit_slips = TestBlemishes.unit_slips[:1]

    def scene(self):
        truth, image = observe(specimen(18, 90, 90) / 4, gaussian(1.2, 1.4, 1.4))
        return image.astype(np.float32), {"fwhm": 0.214, "pixel_size": 0.065, "fwhm_z": 2.83}, truth
