"""What deconvolution says of files that do not suit it, and the PSF that a batch shares."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_sparse_recon as sr
from tests.cli.test_commands import command, in_scratch_folder  # noqa: F401
from tests.engine.test_assumptions import recipe
from tests.methods.deconvolution import microscope as sim


def write(name, fwhm=4):
    tifffile.imwrite(name, sim.record(sim.spots, (128, 128), sim.gaussian(fwhm), photons=1000)[1])


def codes(path, output=None, **settings):
    result = sr.run_recipe(recipe("deconvolve", max_iter=1, tol=0, **settings), path, output=output)
    return [warning.code for warning in result.warnings]


def test_a_file_without_optics_is_warned_of_unless_denoising_was_asked_for():
    write("a.tif")
    assert codes("a.tif") == ["deconvolution.only_denoised"]
    assert codes("a.tif", psf_from="none") == []


def test_a_result_is_not_deconvolved_again_in_silence_but_a_denoised_one_may_be():
    write("a.tif")
    assert codes("a.tif", "sharp.ome.tif", fwhm=4) == codes("a.tif", "smooth.ome.tif", psf_from="none") == []
    assert "deconvolution.already_deconvolved" in codes("sharp.ome.tif", fwhm=4)
    assert "deconvolution.already_deconvolved" not in codes("smooth.ome.tif", fwhm=4)


def test_a_batch_can_share_the_psf_of_its_first_file_and_be_resumed():
    write("a.tif", 3)
    write("b.tif", 5)
    line = "deconvolve a.tif b.tif --fwhm 4 --refine-psf --max-iter 1 -o"

    def stretches(folder):
        return [sr.read_image(path).recipe["settings"]["psf_stretch"] for path in sorted(Path(folder).glob("*.tif"))]

    command(f"{line} own")
    for _ in range(2):
        command(f"{line} shared --share-psf")
    assert stretches("own") == pytest.approx([3 / 4, 5 / 4], rel=0.12)
    assert stretches("shared") == [stretches("own")[0]] * 2

    tifffile.imwrite("a.tif", np.random.default_rng(0).poisson(100, (128, 128)).astype(np.uint16))
    assert "cannot tell" in command(f"{line} none --share-psf", 2)
    assert not Path("none").exists()
