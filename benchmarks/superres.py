"""Each super-resolution method's PSNR in dB on binned scans, and the peak memory of 512×256 by 2.

python -m benchmarks.superres [--data FOLDER]
"""

from typing import get_args

import numpy as np
from scipy import ndimage
from skimage.transform import downscale_local_mean

import napari_sparse_recon as sr
from benchmarks.oct_scans import duke_sets
from napari_sparse_recon.methods.superres.settings import SuperresMethod
from napari_sparse_recon.metrics.reference import psnr
from napari_sparse_recon.samples.retina import simulate_retina, speckled_retina

from .timing import peak_memory


def scores(scan, reference, factor):
    """Of each method, and of bicubic followed by whichever Gaussian filter suits the reference best."""
    coarse = downscale_local_mean(scan, factor)
    results = {
        method: sr.super_resolve(coarse, factor=factor, method=method).data for method in get_args(SuperresMethod)
    }
    smoothed = (ndimage.gaussian_filter(results["bicubic"], (y, x)) for y in (0.5, 1, 2) for x in (2, 3, 5))
    return [*(psnr(reference, r, 255) for r in results.values()), max(psnr(reference, r, 255) for r in smoothed)]


if __name__ == "__main__":
    real = duke_sets(__doc__)
    sr.super_resolve(simulate_retina((512, 256)).scan(np.random.default_rng(0)), factor=2)
    peak = peak_memory()
    print(f"512×256 by 2: the whole process peaks at {peak / 1e6:.0f} MB\n")

    sample = speckled_retina()
    groups = {
        "Simulated": [(sample.image.data.astype(np.float32), sample.truth)],
        "Duke": [(scans[2, :400], average[:400]) for scans, average in real],
    }
    print(
        "| Scans | Factor |" + "".join(f" `{method}` |" for method in get_args(SuperresMethod)) + " Smoothed bicubic |"
    )
    print("|---|---|" + "--:|" * 5)
    for name, cases in groups.items():
        for factor in ((4, 4), (1, 4), (2, 2)) if cases else ():
            means = np.mean([scores(*case, factor) for case in cases], axis=0)
            print(f"| {name} | {factor[0]}×{factor[1]} |" + "".join(f" {mean:.2f} |" for mean in means), flush=True)
