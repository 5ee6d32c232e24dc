import numpy as np
from scipy import ndimage

import napari_sparse_recon as sr
from tests.contract import MethodContract


class TestSegment(MethodContract):
    function = staticmethod(sr.segment)
    axes = "YX"
    scale_power = 0

    def example(self):
        y, x = np.indices((61, 67))
        image = sum(
            level * (np.hypot(y - row, x - column) < 9)
            for level, row, column in [(1, 22, 16), (2, 42, 33), (3, 40, 54)]
        )
        return (ndimage.gaussian_filter(1.0 * image, 1) + np.random.default_rng(0).normal(0, 0.02, y.shape)).astype(
            "f4"
        ), {}
