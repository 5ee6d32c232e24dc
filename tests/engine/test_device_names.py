"""What `device=` does on a machine without PyTorch. `tests/devices` has the rest."""

import importlib.util
import subprocess
import sys

import numpy as np
import pytest

import napari_sparse_recon as sr

IMAGE = np.random.default_rng(0).poisson(100, (40, 40))


@pytest.mark.parametrize("name", ["gpu", "cuda:", "cuda:-1", "CUDA", "", None, 0])
def test_a_name_that_is_no_device_is_refused(name):
    with pytest.raises(ValueError, match="device must be auto, cpu, cuda"):
        sr.deconvolve(IMAGE, fwhm=3, device=name)


@pytest.mark.parametrize("name", ["cuda", "cuda:1", "mps", "torch-cpu"])
def test_without_pytorch_the_error_says_what_to_install_and_nothing_is_written(name, monkeypatch, tmp_path):
    recipe, find = sr.deconvolve(IMAGE, fwhm=3).recipe, importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda module, *more: module != "torch" and find(module, *more))
    with pytest.raises(ValueError, match=rf"{name} needs PyTorch: pip install .*\[gpu\]"):
        sr.run_recipe(recipe, IMAGE, output=tmp_path / "out.ome.zarr", device=name)
    assert not list(tmp_path.iterdir())


def test_the_environment_says_what_auto_stands_for(monkeypatch):
    monkeypatch.setenv("SPARSE_RECON_DEVICE", "abacus")
    with pytest.raises(ValueError, match="abacus"):
        sr.deconvolve(IMAGE, fwhm=3)
    assert "solved on the CPU" in sr.deconvolve(IMAGE, fwhm=3, device="cpu").notes


def test_a_default_run_does_not_import_pytorch():
    program = (
        "import sys, numpy, napari_sparse_recon as sr, napari_sparse_recon.cli;"
        "sr.deconvolve(numpy.random.default_rng(0).poisson(100, (40, 40)), fwhm=3);"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
