"""Deconvolution of the samples and of real files, and its peak memory.

python -m benchmarks.deconvolution [--data FOLDER]
"""

import argparse
import tracemalloc
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from skimage.registration import phase_cross_correlation

import napari_sparse_recon as sr
from napari_sparse_recon.methods.deconvolution.grid import SceneGrid
from napari_sparse_recon.methods.deconvolution.measured_psf import widths
from napari_sparse_recon.methods.deconvolution.method import Deconvolution
from napari_sparse_recon.methods.deconvolution.psf import Psf
from napari_sparse_recon.methods.deconvolution.settings import DeconvolutionSettings
from napari_sparse_recon.metrics.reference import snr
from napari_sparse_recon.samples.deconvolution import cytoskeleton, nucleus


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def samples():
    print("SNR in dB above the camera's offset, with the PSF from the optics and everything else automatic")
    every = ("hdtv", "tv", "huber", "student-t", "tikhonov", "richardson-lucy")
    for sample, methods in ((cytoskeleton(), every), (nucleus(), ("hdtv", "richardson-lucy"))):
        optics, truth = Deconvolution().calibrate(sample.image.calibration), sample.truth - 100
        print(f"  {sample.name}: as measured {snr(truth, sample.image.data - 100.0):.2f}")
        for method in methods:
            result = sr.deconvolve(sample.image.data, method=method, **optics)
            print(f"    {method:16} {snr(truth, result.data - 100):6.2f} in {result.iterations} iterations", flush=True)


def memory():
    image = np.random.default_rng(0).poisson(100, (32, 192, 192)).astype(np.float32)
    for degree in (1, 2, 3):
        options = {"fwhm": 3.5, "fwhm_z": 3.5, "degree": degree, "noise": "poisson", "max_iter": 3, "tol": 0}
        sr.deconvolve(image[:8, :40, :40], **options)
        tracemalloc.start()
        psf = sr.deconvolve(image, **options).extras["psf"]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        padded = SceneGrid.around(image.shape, Psf(psf, ""), DeconvolutionSettings()).shape
        print(f"3-D hdtv of degree {degree}: a peak of {peak / 4 / np.prod(padded):.1f} float32 copies of {padded}")


def widefield_against_confocal(folder):
    confocal, widefield = tifffile.imread(folder / "nucleus_confocal_widefield.tif").astype(np.float32).swapaxes(0, 1)
    result = sr.deconvolve(widefield, na=1.2, wavelength=0.455, pixel_size=0.512, z_step=0.499)
    print("Correlation of the widefield nucleus with the confocal one, as stored and at the best shift")
    for name, image in (("before", widefield), ("after", result.data)):
        shift = phase_cross_correlation(image, confocal, upsample_factor=4, normalization=None)[0]
        aligned = ndimage.shift(confocal, shift, order=1)
        print(f"  {name:6} {correlation(image, confocal):.3f}  {correlation(image, aligned):.3f}")
    print(f"  {result.iterations} iterations; {'; '.join(result.notes)}")


def hollow_bars(folder):
    truth, image, psf = (tifffile.imread(folder / "bars" / f"{name}.tif") for name in ("actual", "data", "kernel"))
    section = truth[..., truth.shape[2] // 2]
    lumen = (section == 0) & (np.roll(section, 1, 1) > 0) & (np.roll(section, -1, 1) > 0)
    wall = np.roll(lumen, 1, 1) | np.roll(lumen, -1, 1)
    print("Hollow bars: correlation with the truth, and brightness inside over that of the wall")
    for name, volume in (("before", image), ("after", sr.deconvolve(image, psf).data)):
        cut = volume[..., truth.shape[2] // 2]
        print(f"  {name:6} {correlation(volume, truth):.3f}  {cut[lumen].mean() / cut[wall].mean():.2f}")


def bead(folder):
    image = tifffile.imread(folder / "measured_bead.tif").astype(np.float32)
    result = sr.deconvolve(image, image)
    print(f"The bead with itself as the PSF ({result.notes[0]}): FWHM in voxels")
    for name, volume in (("before", image), ("after", result.data)):
        print(f"  {name:6} {' × '.join(f'{width:.1f}' for width in widths(volume - np.median(volume)))}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the real files under deconvolution/")
    data = parser.parse_args().data
    samples()
    memory()
    if data:
        for measure in (widefield_against_confocal, hollow_bars, bead):
            measure(data / "deconvolution")


if __name__ == "__main__":
    main()
