"""Each method keeps its whole contract on a device, agrees there with the kernels, and keeps its arrays there."""

from itertools import pairwise
from typing import ClassVar

import numpy as np
import pytest

from napari_sparse_recon.engine.execution import routes
from napari_sparse_recon.engine.execution.run import Run
from napari_sparse_recon.engine.planning.job import Job
from tests.contract import difference
from tests.devices.strict import strict_device
from tests.methods.deconvolution import microscope as sim
from tests.methods.deconvolution import test_contract as deconvolution
from tests.methods.deconvolution.scenes import gaussian, observe, specimen
from tests.methods.deconvolution.test_series import series
from tests.methods.phase import test_contract as phase
from tests.methods.phase.simulation import OPTICS, cells, defocus, open_condenser_stack
from tests.methods.refractive_index import test_contract as refractive_index
from tests.methods.undersampled import test_contract as undersampled

WIDEFIELD = {"na": 1.4, "wavelength": sim.WAVELENGTH, "pixel_size": sim.PIXEL, "z_step": sim.Z_STEP, "axes": "ZYX"}


def assert_agree(found, expected):
    assert found.extras.keys() == expected.extras.keys()
    assert difference(found.data, expected.data) < 0.01
    for name, extra in expected.extras.items():
        if name == "phase":  # which means nothing where there is no signal
            assert difference(found.data * np.exp(1j * found.extras[name]), expected.data * np.exp(1j * extra)) < 0.01
        else:
            assert difference(found.extras[name], extra) < 0.01, name
    assert (found.recipe, found.warnings) == (expected.recipe, expected.warnings)


class DeviceContract:
    """It goes before a `MethodContract`, all of whose tests then run on the device."""

    variants: ClassVar = {}
    """By name, what makes an input and the options that lead it along another path through the solver."""

    @pytest.fixture(autouse=True)
    def on_the_device(self, device_name, monkeypatch):
        monkeypatch.setenv("SPARSE_RECON_DEVICE", device_name)
        monkeypatch.setattr(routes, "_LANES_PER_GPU", 1)  # the strict device watches only this thread

    def pytest_generate_tests(self, metafunc):
        super().pytest_generate_tests(metafunc)
        if "variant" in metafunc.fixturenames:
            metafunc.parametrize("variant", self.variants)

    def check_against_kernels(self, device_name, data, options):
        expected = self.function(data, **options, device="cpu")
        if device_name == "torch-cpu":
            with strict_device() as traffic:
                found = self.function(data, **options)
            assert traffic.sent
        else:
            found = self.function(data, **options)
        assert any(note.startswith(f"solved on {device_name}") for note in found.notes)
        assert_agree(found, expected)

    def test_it_agrees_with_the_kernels_and_mixes_in_no_host_array(self, algorithm, device_name):
        data, options = self.example()
        self.check_against_kernels(device_name, data, options | {"axes": self.axes, "method": algorithm})

    def test_so_does_each_variant(self, variant, device_name):
        self.check_against_kernels(device_name, *self.variants[variant](self))

    def test_no_array_moves_between_iterations(self, algorithm):
        data, options = self.example()
        assert_stays_on_the_device(self.method, data, options | {"method": algorithm}, self.axes)


def assert_stays_on_the_device(method, data, options, axes):
    """A new stage of a solver may send its small tables, so a tenth of the iterations may move something."""
    run = Run(Job.create(method, data, options | {"max_iter": 50, "tol": 0}, axes), device="torch-cpu")
    run.prepare()
    with strict_device() as traffic:
        seen, report = [], type(run.progress).__setattr__

        def note_an_iteration(progress, name, value):
            if name == "changes" and value and (not seen or seen[-1][0] != len(value)):
                seen.append((len(value), traffic.moves, max(traffic.fetched, default=0)))
            report(progress, name, value)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(type(run.progress), "__setattr__", note_an_iteration)
            result = run.execute()
    assert len(seen) == result.iterations
    assert sum(after[1] > before[1] for before, after in pairwise(seen)) <= result.iterations / 10
    assert seen[-1][2] == seen[0][2] or seen[-1][2] < result.data.size, "an iterate came back unasked"


def plane(**options):
    return lambda contract: (contract.example()[0], contract.example()[1] | options)


def blemished(**options):
    def make(_):
        image = observe(specimen(90, 100), gaussian(1.3, 1.3))[1].astype(np.float32)
        image = np.minimum(image, np.quantile(image, 0.98).round())
        image[:, :12], image[60, 70] = 0, -5000
        return image, {"fwhm": 3, "residual": True, "max_iter": 30} | options

    return make


def widefield(**options):
    def make(_=None):
        stack = sim.record(sim.nucleus, (16, 48, 48), sim.widefield(1.4, 16), photons=1000)[1]
        return stack.astype(np.float32), WIDEFIELD | options

    return make


class TestDeconvolution(DeviceContract, deconvolution.TestDeconvolution):
    variants: ClassVar = {
        "widefield": widefield(residual=True),
        "widefield by Richardson-Lucy": widefield(method="richardson-lucy"),
        "flicker and bleaching": widefield(correct_flicker=True, correct_bleaching=True, max_iter=4, tol=0),
        "fills, hot pixels and saturation": blemished(),
        "the same by Richardson-Lucy": blemished(method="richardson-lucy"),
        "a volume": lambda _: (
            observe(specimen(12, 44, 50), gaussian(1, 1, 1))[1],
            {"psf": gaussian(1, 1, 1), "axes": "ZYX"},
        ),
        "interpolated": plane(psf=None, upsample=3, upsample_axis="Y"),
        "haze": plane(remove_haze=True, offset=-2000),
        "upsampled, of degree 3": plane(upsample=2, upsample_axis="X", degree=3),
        "periodic and Gaussian": plane(boundary="periodic", noise="gaussian", nonnegative=False),
        "multiplicative": plane(method="huber", form="multiplicative"),
        "Hessian": plane(operator="hessian"),
        "a shifted colour": plane(shift_x=1.3, shift_y=-2.6, relative_magnification=1.01),
        "a series": lambda _: (
            series(np.outer(np.arange(3), (1.4, -2.3)), photons=1000, light=(1, 0.9, 0.82))[1],
            {"fwhm": 3.3, "axes": "TYX", "neighbors": 1, "correct_drift": True, "correct_bleaching": True},
        ),
        "a PSF for each depth": widefield(sample_index=sim.WATER, max_iter=4, tol=0),
    }

    @pytest.mark.parametrize("method", ["hdtv", "richardson-lucy"])
    def test_no_array_of_a_widefield_stack_moves_between_iterations(self, method):
        stack, options = widefield(method=method)()
        assert_stays_on_the_device(self.method, stack, {k: v for k, v in options.items() if k != "axes"}, "ZYX")

    def test_the_objective_is_that_of_the_kernels(self, algorithm):
        values = {}
        for name in ("cpu", "auto"):
            found = values[name] = []
            self.solve(
                method=algorithm,
                max_iter=3,
                tol=0,
                device=name,
                callback=lambda it: found.append(it.objective() if it.objective else it.change),
            )
        np.testing.assert_allclose(values["auto"], values["cpu"], rtol=1e-3)


def absorbing_cells():
    return defocus(np.exp((1j - 0.2) * cells()), np.arange(11) - 4.4, na=0.7)


def cell_stack(images=None, **options):
    def make(_):
        clean = images() if images else defocus(np.exp(1j * cells()), np.arange(11) - 4.4, na=0.7)
        return np.random.default_rng(0).poisson(2000 * clean), {"z_step": 1, "na": 0.7, **OPTICS} | options

    return make


class TestPhase(DeviceContract, phase.TestPhase):
    variants: ClassVar = {
        "refined": cell_stack(absorbing_cells, refine="always", residual=True, absorption=True, max_iter=40),
        "refined under an open condenser": cell_stack(open_condenser_stack, refine="always", max_iter=40),
        "high, so that the light's tilt is fitted": cell_stack(
            lambda: defocus(np.exp(3j * cells(96)), np.arange(5) - 2, na=0.7), na_illumination=0, max_iter=70
        ),
        "periodic and refined": cell_stack(refine="always", boundary="periodic", max_iter=40),
        "registered": cell_stack(correct_drift=True, refine="never", residual=True),
    }

    def test_no_array_moves_between_iterations_of_the_refinement(self):
        data, options = self.example()
        assert_stays_on_the_device(self.method, data, options | {"refine": "always"}, self.axes)


def masked_and_signed(contract):
    stack, options = contract.example()
    stack[4], mask = 0, np.broadcast_to(np.arange(stack.shape[2]) > 5, stack.shape[1:])
    return stack, options | {"mask": mask, "nonnegative": False, "residual": True}


class TestIndex(DeviceContract, refractive_index.TestIndex):
    algorithms = ("tv",)  # the other priors are those of deconvolution
    variants: ClassVar = {"masked and signed": masked_and_signed}


def coils(contract):
    parts, options = contract.example()
    spectrum = parts[0] + 1j * parts[1]
    return np.stack([spectrum, 0.5j * spectrum[::-1]]), options | {"axes": "CYX", "residual": True}


class TestFourier(DeviceContract, undersampled.TestFourier):
    variants: ClassVar = {"coils": coils}


class TestSinogram(DeviceContract, undersampled.TestSinogram):
    variants: ClassVar = {
        "truncated": lambda contract: (contract.example()[0][7:-6], {"residual": True, "angle_axis": "X"}),
        "square": lambda contract: (contract.example()[0], {"circle": False, "center": 15.3}),
    }
