import numpy as np

import napari_sparse_recon as sr
from tests.contract import MethodContract
from tests.methods.phase.simulation import OPTICS, bump, defocus


class TestPhase(MethodContract):
    function = staticmethod(sr.retrieve_phase)
    axes = "ZYX"
    scale_power = 0

    def example(self):
        z = [-4, -1, 0, 1, 4]
        stack = np.random.default_rng(0).poisson(3000 * defocus(np.exp(1j * bump()), z))[:, 3:, 5:]
        return stack.astype(np.float32), {"z": z, **OPTICS}
