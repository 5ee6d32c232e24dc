"""Triton's kernels against the plain bodies. With no GPU, its interpreter runs them."""

import sys
from itertools import islice
from unittest import mock

import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.numerics import arrays, derivatives, priors, triton_support
from napari_sparse_recon.numerics.admm import LowerBound, admm
from napari_sparse_recon.numerics.arrays import to_numpy
from napari_sparse_recon.numerics.blur import Blur
from napari_sparse_recon.numerics.fidelities import PixelFidelity
from napari_sparse_recon.numerics.fourier import Fourier
from napari_sparse_recon.numerics.priors import AdditivePrior, Potential, SplitPrior
from tests.contract import difference
from tests.methods.deconvolution.scenes import gaussian, observe, specimen

triton_admm = pytest.importorskip("napari_sparse_recon.numerics.triton_admm", exc_type=ModuleNotFoundError)


def random(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.fixture
def both_ways(monkeypatch, device):
    """It gives what a function returns with the plain bodies, and with the kernels."""
    if device.kind == "apple":
        pytest.skip("Triton has no kernels for it")

    def call(function):
        for is_fused in (False, True):
            for module in (arrays, priors):
                monkeypatch.setattr(module, "can_be_fused", lambda _: is_fused)
            yield function()

    return call


def split(operator, **potential):
    return lambda local: SplitPrior(operator, Potential(0.7, **potential), 0.9, local)


PRIORS = {
    "hdtv of a volume": ((1, 3, 9, 11), split(derivatives.directional(2, (2, 1, 1)), corner=0.3)),
    "complex hdtv": ((2, 17, 19), split(derivatives.directional(2, (1, 1)), corner=0.3)),
    "complex tv": ((2, 2, 5, 7), split(derivatives.gradient((2, 1, 1)))),
    "student": ((1, 17, 19), split(derivatives.gradient((1, 1)), corner=2.0, student=True)),
    "degree 3, of one row": (
        (1, 1, 9),
        lambda local: AdditivePrior(derivatives.directional(3, (1, 1)), Potential(1, 0.4), local),
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_shrinkage(name, both_ways, device):
    shape, make = PRIORS[name]

    def two_steps():
        prior, out = make(lambda: device.put(np.exp(0.4 * random(*shape[1:])))), device.put(random(*shape))
        for seed in (1, 2):
            prior.update(device.put(random(*shape, seed=seed)), add_to=out)
        return to_numpy(out)

    plain, fused = both_ways(two_steps)
    assert difference(plain, random(*shape)) > 0.1
    assert difference(fused, plain) < 2e-4


@pytest.mark.parametrize(
    ("snr", "level"), [(None, 0.0), (3.0, random(2, 33, 35) / 3)], ids=["even", "photons and glow"]
)
def test_the_steps_of_the_fidelity_and_the_bound(snr, level, both_ways, device):
    data = random(2, 33, 35)
    data[:, 4:9] = np.nan

    def third_iterate():
        x, added = device.put(random(1, *data.shape, seed=1)), device.put(random(2, 1, 1))
        blur = Blur.of(Fourier(data.shape), device.put(gaussian(0.3, 1, 1)))
        fit = PixelFidelity(blur, device.put(data), snr, 0.3, x, device.put(data > 1), added)
        bound = LowerBound(level if np.isscalar(level) else device.put(level), 0.2, x)
        prior = AdditivePrior(derivatives.gradient((1, 1, 1)), Potential(0.1, 1), None)
        return to_numpy(next(islice(admm(fit, prior, x, bound), 2, None)))

    plain, fused = both_ways(third_iterate)
    assert difference(fused, plain) < 1e-5


def test_richardson_lucy(both_ways, device_name):
    image = observe(specimen(5, 20, 22), gaussian(0.3, 1, 1))[1].astype(np.float32)
    options = {"psf": gaussian(0.3, 1, 1), "method": "richardson-lucy", "stop_early": True, "max_iter": 3}
    options["saturation"], image[1, 4, 4:9] = float(np.quantile(image, 0.97)), np.nan

    def solved():
        changes = []
        result = sr.deconvolve(image, **options, device=device_name, callback=lambda it: changes.append(it.change))
        return result.data, changes

    (plain, plain_changes), (fused, fused_changes) = both_ways(solved)
    assert difference(fused, plain) < 1e-5
    np.testing.assert_allclose(fused_changes, plain_changes, rtol=1e-3)


@pytest.mark.parametrize("error", [RuntimeError("Failed to find C compiler"), None], ids=["loudly", "in silence"])
def test_a_gpu_on_which_triton_fails_takes_the_plain_bodies(device, monkeypatch, error):
    assert triton_support._works_on.__wrapped__(device.address) == (device.kind != "apple")
    monkeypatch.setattr(triton_admm, "launch", mock.Mock(side_effect=error))
    assert not triton_support._works_on.__wrapped__(device.address)


def test_triton_is_not_imported_into_a_process_that_exports_another_llvm(device, monkeypatch):
    monkeypatch.delitem(sys.modules, "triton")
    monkeypatch.setattr(triton_support.ctypes, "CDLL", lambda _: mock.Mock(["LLVMContextCreate"]))
    monkeypatch.setattr(triton_admm, "try_out", tried := mock.Mock())
    assert not triton_support._works_on.__wrapped__(device.address)
    tried.assert_not_called()
