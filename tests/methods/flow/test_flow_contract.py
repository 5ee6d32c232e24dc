import numpy as np

import napari_sparse_recon as sr
from tests.contract import MethodContract
from tests.methods.flow.fields import noisy, vortex


class TestFlow(MethodContract):
    function = staticmethod(sr.denoise_flow)
    axes = "CYX"
    direct = ("divfree-wavelet", "leray")

    def example(self):
        return noisy(vortex((27, 23)), 0.05).astype(np.float32), {}
