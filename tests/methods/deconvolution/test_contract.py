import numpy as np

import napari_sparse_recon as sr
from tests.contract import MethodContract
from tests.methods.deconvolution.scenes import gaussian, observe, specimen


class TestDeconvolution(MethodContract):
    function = staticmethod(sr.deconvolve)
    axes = "YX"

    def example(self):
        psf = gaussian(1.3, 1.3).astype(np.float32)
        return observe(specimen(53, 61), psf)[1].astype(np.float32), {"psf": psf}
