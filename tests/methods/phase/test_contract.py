from typing import ClassVar

import numpy as np

import napari_sparse_recon as sr
from tests.contract import BlemishContract, MethodContract
from tests.methods.phase.simulation import OPTICS, bump, cells, defocus, open_condenser_stack


class TestPhase(MethodContract):
    function = staticmethod(sr.retrieve_phase)
    axes = "ZYX"
    scale_power = 0
    direct = ("composite-tikhonov", "tie-tikhonov")

    def example(self):
        z = [-4, -1, 0, 1, 4]
        stack = np.random.default_rng(0).poisson(3000 * defocus(np.exp(1j * bump()), z))[:, 3:, 5:]
        return stack.astype(np.float32), {"z": z, **OPTICS}


class TestCoherentBlemishes(BlemishContract):
    function = staticmethod(sr.retrieve_phase)
    scale_power = 0
    warned_of: ClassVar = {
        "overexposure": "phase.saturated",
        "saturated patch": "phase.saturated",
        "camera offset": "phase.offset_estimated",
    }
    unit_slips: ClassVar = [{"pixel_size": 6.5}, {"z_step": 1000}, {"z_step": 0.001}, {"wavelength": 550}]

    def images(self):
        return defocus(np.exp(1j * cells()), np.arange(11) - 4.4, na=0.7)

    def scene(self):
        stack = np.random.default_rng(0).poisson(2000 * self.images()).astype(np.float32)
        return stack, {"z_step": 1, "na": 0.7, **OPTICS}, cells()

    def error(self, result, truth, where):
        # A hundredth of a radian is as good as none.
        return max(super().error(result, truth, where), 0.01)


class TestOpenCondenserBlemishes(TestCoherentBlemishes):
    # So few pixels of so little contrast cannot show an offset. `test_bright_field` has enough of them.
    blemishes = tuple(name for name in BlemishContract.blemishes if name != "camera offset")

    def images(self):
        return open_condenser_stack()
