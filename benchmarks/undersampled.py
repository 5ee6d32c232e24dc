"""MRI and CT of the 256 × 256 Shepp-Logan phantom with automatic weights, as SNR in dB.

python -m benchmarks.undersampled [--tuned]

The CT rows repeat those of table 4.3 in Bostan's thesis. With --tuned, each weight is also tuned against the
truth, as there.
"""

import argparse

import numpy as np
from skimage import transform

import napari_sparse_recon as sr
from napari_sparse_recon.metrics.reference import snr
from napari_sparse_recon.samples.undersampled import noisy_sinogram, radial_kspace

# Bostan, EPFL thesis 6974 (2016), table 4.3, whose weights are tuned against the truth.
THESIS = {
    120: {"tikhonov": 16.8, "tv": 17.53, "student-t": 18.76},
    180: {"tikhonov": 18.13, "tv": 18.75, "student-t": 20.34},
}


def mri():
    sample = radial_kspace(lines=40)
    print("MRI from 40 radial lines")
    for method in ("zero-filled", "tikhonov", "tv", "student-t", "huber", "hdtv"):
        print(f"  {method:12} {snr(sample.truth, sr.reconstruct_fourier(sample.image.data, method=method).data):6.2f}")


def ct(projections, tuned):
    sample = noisy_sinogram(projections=projections)
    sinogram, truth = sample.image.data, sample.truth
    windows = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
    baseline, window = max((snr(truth, transform.iradon(sinogram, filter_name=name)), name) for name in windows)
    print(
        f"CT from {projections} projections by scikit-image, whose best back-projection ({window}) has {baseline:.2f}"
    )
    for method, published in THESIS[projections].items():
        strengths = (1, 0.25, 0.5, 2, 4) if tuned else (1,)
        scores = [snr(truth, sr.reconstruct_sinogram(sinogram, method=method, strength=s).data) for s in strengths]
        best = f"  tuned {max(scores):6.2f} at ×{strengths[np.argmax(scores)]}" if tuned else ""
        print(f"  {method:12} {scores[0]:6.2f}{best}  thesis {published:.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tuned", action="store_true", help="also tune each weight against the truth, as the thesis does"
    )
    tuned = parser.parse_args().tuned
    mri()
    for projections in THESIS:
        ct(projections, tuned)


if __name__ == "__main__":
    main()
