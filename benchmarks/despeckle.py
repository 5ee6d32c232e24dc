"""Each despeckling method's PSNR in dB, and the share of a small lesion's contrast that it keeps.

python -m benchmarks.despeckle [--data FOLDER]
"""

from functools import partial
from typing import get_args

import numpy as np
from scipy import ndimage

import napari_sparse_recon as sr
from benchmarks.oct_scans import duke_sets
from napari_sparse_recon.methods.despeckle.settings import DespeckleMethod
from napari_sparse_recon.methods.oct.motion import register
from napari_sparse_recon.metrics.reference import psnr
from napari_sparse_recon.samples.retina import retina_volume


def one_scan(scans, method):
    return sr.despeckle(scans[2], method=method).data


def registered_average(scans):
    moved, inside = zip(*(register(scans[2], scan, np.ones(scan.shape, bool)) for scan in scans), strict=True)
    return np.where(inside, moved, scans[2]).mean(axis=0)


def scores(solve, scans, reference):
    """Lesions are eight discs of radius 4 and 70 grey levels, in tissue of middling brightness in the middle scan."""
    smooth = ndimage.gaussian_filter(reference, 3)
    centres = np.zeros(reference.shape, bool)
    centres[tuple(np.random.default_rng(0).choice(np.argwhere((smooth > 100) & (smooth < 150)), 8).T)] = True
    spots, marked = ndimage.distance_transform_edt(~centres) <= 4, scans.copy()
    marked[2] += 70 * spots
    result = solve(scans)
    return psnr(reference, result, 255), (solve(marked) - result)[spots].mean() / 70


if __name__ == "__main__":
    volume = retina_volume(scans=5)
    groups = {"Simulated": [(volume.image.data.astype(np.float32), volume.truth[2])], "Duke": list(duke_sets(__doc__))}
    groups = {name: sets for name, sets in groups.items() if sets}
    solvers = {
        "The noisy scan": lambda scans: scans[2],
        "Gaussian filter, σ 2×5": lambda scans: ndimage.gaussian_filter(scans[2], (2, 5)),
        **{f"`{method}`": partial(one_scan, method=method) for method in get_args(DespeckleMethod)},
        "Registered average of five": registered_average,
        "`neighbors=2`": lambda scans: sr.despeckle(scans, neighbors=2).data[2],
    }
    print(
        "| Method |" + "".join(f" {name}, dB | Lesion kept |" for name in groups) + "\n|---|" + "--:|--:|" * len(groups)
    )
    for name, solve in solvers.items():
        means = (np.mean([scores(solve, *case) for case in sets], axis=0) for sets in groups.values())
        print(f"| {name} |" + "".join(f" {decibels:.2f} | {kept:.0%} |" for decibels, kept in means), flush=True)
