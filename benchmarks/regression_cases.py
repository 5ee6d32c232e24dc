"""The cases of `benchmarks.regression`: every algorithm on the samples, and the defaults on real files."""

from dataclasses import dataclass, field
from typing import Any, get_args

import h5py
import imageio.v3 as iio
import numpy as np

import napari_sparse_recon as sr
from napari_sparse_recon.methods import find_method
from napari_sparse_recon.samples import cells, deconvolution, flow, phase, retina, undersampled


@dataclass(frozen=True)
class Case:
    name: str
    function: str
    data: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)
    reference: np.ndarray | None = None
    """The truth, or a better measurement of the same field on any scale of brightness."""


def from_sample(label, function, sample, **options):
    image = sample.image
    known = find_method(function).calibrate(image.calibration) | dict(sample.options) | {"axes": image.axes}
    return Case(f"{function} {label}", function, np.asarray(image.data), known | options, sample.truth)


def every_algorithm(label, function, sample):
    for algorithm in get_args(find_method(function).settings.model_fields["method"].annotation):
        if algorithm not in ("retina", "labels"):  # these need inputs of their own
            yield from_sample(f"{label} {algorithm}", function, sample, method=algorithm)


def sample_cases():
    plane, stack, cell = deconvolution.cytoskeleton(), deconvolution.nucleus(), phase.defocused_cell()
    yield from every_algorithm("plane", "deconvolve", plane)
    yield from_sample("plane haze", "deconvolve", plane, remove_haze=True, residual=True)
    yield from_sample("plane upsampled", "deconvolve", plane, upsample=2, upsample_axis="Y", degree=3)
    yield from_sample("plane multiplicative", "deconvolve", plane, method="huber", form="multiplicative")
    yield from_sample("plane periodic", "deconvolve", plane, boundary="periodic", noise="gaussian", resolution=True)
    yield from_sample("widefield hdtv", "deconvolve", stack)
    yield from_sample("widefield richardson-lucy", "deconvolve", stack, method="richardson-lucy")
    yield from_sample("widefield exposure", "deconvolve", stack, correct_flicker=True, correct_bleaching=True)
    yield from every_algorithm("cell", "retrieve_phase", cell)
    yield from_sample("cell refined", "retrieve_phase", cell, refine="always", residual=True, absorption=True)
    yield from every_algorithm("scan", "despeckle", retina.speckled_retina())
    yield from_sample("volume", "despeckle", retina.retina_volume(scans=5, shape=(160, 256)))
    yield from every_algorithm("scan", "super_resolve", retina.coarse_retina())
    yield from every_algorithm("piv", "denoise_flow", flow.piv_vortices())
    yield from_sample("arch", "denoise_flow", flow.mri_arch())
    yield from every_algorithm("radial", "reconstruct_fourier", undersampled.radial_kspace())
    yield from every_algorithm("phantom", "reconstruct_sinogram", undersampled.noisy_sinogram())
    yield from every_algorithm("cells", "segment", cells.phase_cells())
    yield from_sample("nuclei", "segment", nuclei := cells.nuclei())
    yield from_sample("nuclei labels", "segment", nuclei, method="labels", labels=nuclei.truth)
    yield from_sample("retina", "segment", retina.speckled_retina(), method="retina")


def real_cases(root):
    """The files are credited in docs/figures.md."""

    def case(function, path, data=None, reference=None, **options):
        name = " ".join([function, path, *filter(None, [options.get("method")])])
        return Case(name, function, iio.imread(root / path) if data is None else data, options, reference)

    dapi = {"na": 1.45, "wavelength": 0.461, "immersion_index": 1.512, "pixel_size": 0.13, "z_step": 0.3}
    yield case("deconvolve", "deconvolution/widefield_dapi.tif", **dapi)
    yield case("deconvolve", "deconvolution/widefield_dapi.tif", method="richardson-lucy", **dapi)
    confocal, widefield = iio.imread(root / (path := "deconvolution/nucleus_confocal_widefield.tif")).swapaxes(0, 1)
    yield case("deconvolve", path, widefield, confocal, na=1.2, wavelength=0.455, pixel_size=0.512, z_step=0.499)
    bars = {name: iio.imread(root / f"deconvolution/bars/{name}.tif") for name in ("actual", "kernel")}
    yield case("deconvolve", "deconvolution/bars/data.tif", reference=bars["actual"], psf=bars["kernel"])
    optics = {"microscope": "confocal", "na": 1.4, "wavelength": 0.52, "pixel_size": 0.094, "z_step": 0.4}
    yield case("deconvolve", "deconvolution/pmt_spots.tif", **optics)
    yield case("deconvolve", "deconvolution/saturated_plant.tif", fwhm=3)
    yield case("deconvolve", "deconvolution/hot_pixel.tif", fwhm=2.5)
    pair = np.load(root / (path := "pairs/sim/actin.npz"))
    yield case("deconvolve", path, pair["image"], pair["reference"], na=1.3, wavelength=0.525, pixel_size=0.0626)
    pair = np.load(root / (path := "pairs/noisy/fmd_mice.npz"))
    yield case("deconvolve", path, pair["image"], pair["reference"])

    stored = np.load(root / (path := "phase/open_condenser.npz"))
    yield case("retrieve_phase", path, stored["stack"], z=stored["z"].tolist(), wavelength=0.55, pixel_size=0.401)
    stored, truth = (np.load(root / f"phase/holography/{name}.npz") for name in ("stack", "reference"))
    optics = {"z": stored["z"].tolist(), "wavelength": 0.532, "pixel_size": 0.32, "na": 0.5}
    optics["empty_field"] = stored["empty_field"]
    yield case("retrieve_phase", "phase/holography", stored["stack"], truth["phase"], **optics)
    stack = np.array([iio.imread(root / f"phase/hela/{name}.tif") for name in ("I0", "Iz")])
    yield case("retrieve_phase", "phase/hela", stack, z=[0, 2.5], wavelength=0.55, pixel_size=0.2325)

    yield case("despeckle", "oct/duke/01/test.tif", reference=iio.imread(root / "oct/duke/01/average.tif"))
    scan, average = (iio.imread(root / f"oct/duke/04/{name}.tif")[:448] for name in ("test", "average"))
    yield case("super_resolve", "oct/duke/04", scan.reshape(112, 4, -1, 4).mean((1, 3)), average, factor=4)
    yield case("segment", (path := "oct/layers/spectralis.npz"), np.load(root / path)["scan"], method="retina")
    stored = np.load(root / (path := "cells/nuclei/0ea22171.npz"))
    yield case("segment", path, stored["image"], stored["labels"])
    yield case("denoise_flow", (path := "flow/piv/outlier_patches.txt"), np.asarray(sr.read_flow(root / path).data))
    stored = np.load(root / (path := "flow/chest_cine.npz"))
    yield case("denoise_flow", path, stored["phase"], magnitude=stored["magnitude"], venc=150, velocity_unit="cm/s")
    yield case("reconstruct_fourier", (path := "scanners/eight_coils.npy"), np.load(root / path))
    with h5py.File(root / (path := "scanners/tooth.h5")) as file:
        counts, flat, dark = (file["exchange"][name][:, 0] for name in ("data", "data_white", "data_dark"))
        angles = file["exchange/theta"][:].tolist()
    yield case("reconstruct_sinogram", path, counts, flat=flat, dark=dark, angles=angles)
