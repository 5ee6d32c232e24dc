import numpy as np
from scipy import ndimage

import napari_sparse_recon as sr
from napari_sparse_recon.samples.retina import simulate_retina
from tests.contract import MethodContract


class TestSegment(MethodContract):
    function = staticmethod(sr.segment)
    axes = "YX"
    scale_power = 0
    direct = ("watershed", "kmeans", "retina")
    algorithms = ("watershed", "kmeans", "chan-vese")

    def pytest_generate_tests(self, metafunc):
        if "algorithm" in metafunc.fixturenames:
            metafunc.parametrize("algorithm", self.algorithms)

    def example(self):
        y, x = np.indices((61, 67))
        image = sum(
            level * (np.hypot(y - row, x - column) < 9)
            for level, row, column in [(1, 22, 16), (2, 42, 33), (3, 40, 54)]
        )
        return (ndimage.gaussian_filter(1.0 * image, 1) + np.random.default_rng(0).normal(0, 0.02, y.shape)).astype(
            "f4"
        ), {}


class TestRetina(TestSegment):
    algorithms = ("retina",)

    def example(self):
        return simulate_retina((121, 131)).scan(np.random.default_rng(0)).astype("f4"), {"method": "retina"}
