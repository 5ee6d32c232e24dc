"""Deconvolution of the samples and of real files, what may be measured afterwards, and its peak memory.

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

SOLVERS = ("hdtv", "richardson-lucy")


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def gathered_share(optics, planes):
    """A stack's truth holds the light of all its PSF's planes, and a result that of ten depths of focus."""
    na, index = optics["na"], optics["immersion_index"]
    return 10 * 0.88 * optics["wavelength"] / (index - np.sqrt(index**2 - na**2)) / optics["z_step"] / (2 * planes - 1)


def samples():
    print("SNR in dB above the camera's offset, with the PSF from the optics and everything else automatic")
    every = ("hdtv", "tv", "huber", "student-t", "tikhonov", "richardson-lucy")
    for sample, methods in ((cytoskeleton(), every), (nucleus(), SOLVERS)):
        optics, truth = Deconvolution().calibrate(sample.image.calibration), sample.truth - 100
        print(f"  {sample.name}: as measured {snr(truth, sample.image.data - 100.0):.2f}")
        for method in methods:
            result = sr.deconvolve(sample.image.data, method=method, **optics)
            found = (result.data - 100) / (gathered_share(optics, len(truth)) if truth.ndim == 3 else 1)
            print(f"    {method:16} {snr(truth, found):6.2f} in {result.iterations} iterations", flush=True)


def measurements():
    """Points 24 pixels apart, at random places within their pixels, on a glow of 20 photons."""
    rng, size, sigma = np.random.default_rng(0), 384, 1.3
    centres = np.mgrid[12:size:24, 12:size:24].reshape(2, -1).T
    offsets, near = np.mgrid[-11:12, -11:12], np.hypot(*np.mgrid[-11:12, -11:12])

    def scene(photons, shifts):
        points = np.zeros((size, size))
        for (row, column), light, (down, across) in zip(centres, photons, shifts, strict=True):
            spot = np.exp(-((offsets[0] - down) ** 2 + (offsets[1] - across) ** 2) / (2 * 0.6**2))
            points[row - 11 : row + 12, column - 11 : column + 12] += light * spot / spot.sum()
        return 20 + points

    def versions(truth):
        image = rng.poisson(ndimage.gaussian_filter(truth, sigma)).astype(np.float32)
        solved = {name: sr.deconvolve(image, fwhm=2.355 * sigma, method=name).data for name in SOLVERS}
        return {"truth": truth, "raw": image} | solved

    def sums_and_peaks(image):
        around = np.array([image[row - 11 : row + 12, column - 11 : column + 12] for row, column in centres])
        around -= around[:, near > 7].mean(1)[:, None, None]
        return np.array([around[:, near < 4].sum(1), around[:, near < 4].max(1)])

    def shifts():
        return rng.uniform(-0.5, 0.5, centres.shape)

    print("Over the truth, as mean ± deviation: a spot's sum within 4 pixels, and its peak")
    for photons in (100, 300, 1000, 10_000):
        found = {name: sums_and_peaks(image) for name, image in versions(scene([photons] * 256, shifts())).items()}
        for name in ("raw", *SOLVERS):
            sums, peaks = found[name] / found["truth"]
            print(
                f"  {photons:6} {name:16} {sums.mean():.2f} ± {sums.std():.2f}  {peaks.mean():.2f} ± {peaks.std():.2f}"
            )
    print("Two channels, of 3,000 and 1,000 photons a spot: ratio of the sums, of the peaks, and Pearson's r")
    for apart in (0, 2):
        first = shifts()
        pair = versions(scene([3000] * 256, first)), versions(scene([1000] * 256, first + np.array([0, apart])))
        for name in pair[0]:
            sums, peaks = sums_and_peaks(pair[0][name]).mean(1) / sums_and_peaks(pair[1][name]).mean(1)
            r = correlation(pair[0][name], pair[1][name])
            print(f"  {apart} px apart {name:16} {sums:.2f} {peaks:.2f} {r:.2f}", flush=True)


def against_references(folder):
    def gain(estimate, image, reference):
        """In dB, after the best scale and offset, and away from the edges."""
        before, after = (1 - correlation(a[12:-12, 12:-12], reference[12:-12, 12:-12]) ** 2 for a in (image, estimate))
        return 10 * np.log10(before / after)

    print("Gain in dB over the raw image, against a better image of the same field")
    for kind in ("noisy", "correlated", "sim"):
        gains = []
        for stored in map(np.load, sorted((folder / kind).glob("*.npz"))):
            pair = image, _ = stored["image"].astype(np.float32), stored["reference"]
            if kind == "sim":
                optics = {"na": 1.3, "wavelength": 0.525, "pixel_size": 0.0626}
                gains.append([gain(sr.deconvolve(image, method=name, **optics).data, *pair) for name in SOLVERS])
            else:
                tuned = max(gain(ndimage.gaussian_filter(image, sigma), *pair) for sigma in np.geomspace(0.5, 9, 18))
                gains.append([gain(sr.deconvolve(image).data, *pair), tuned])
        ours, rival = np.mean(gains, 0)
        other = "richardson-lucy" if kind == "sim" else "the best Gaussian"
        print(f"  {len(gains)} {kind}: hdtv {ours:.2f}, {other} {rival:.2f}, worst lead {-np.diff(gains).max():.2f}")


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
    parser.add_argument("--data", type=Path, help="a folder with the real files under deconvolution/ and pairs/")
    data = parser.parse_args().data
    samples()
    measurements()
    memory()
    if data:
        against_references(data / "pairs")
        for measure in (widefield_against_confocal, hollow_bars, bead):
            measure(data / "deconvolution")


if __name__ == "__main__":
    main()
