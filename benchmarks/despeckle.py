"""Each despeckling method's PSNR in dB, what it keeps of a small lesion's contrast, and what it draws or breaks.

python -m benchmarks.despeckle [--data FOLDER]
"""

from functools import partial
from typing import get_args

import numpy as np
from scipy import ndimage

import napari_sparse_recon as sr
from benchmarks.oct_scans import broken_bands, duke_sets, invented_marks, middle_result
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
    kept = (solve(marked) - result)[spots].mean() / 70
    return psnr(reference, result, 255), kept, invented_marks(result, reference), broken_bands(result, reference)


def cells(solve, sets):
    figures = np.array([scores(solve, *case) for case in sets])
    (decibels, kept), (marks, breaks) = figures[:, :2].mean(axis=0), figures[:, 2:].sum(axis=0)
    return f" {decibels:.2f} | {kept:.0%} | {marks:.0f} | {breaks:.0f} |"


if __name__ == "__main__":
    volume = retina_volume(scans=5)
    groups = {"Simulated": [(volume.image.data.astype(np.float32), volume.truth[2])], "Duke": list(duke_sets(__doc__))}
    groups = {name: sets for name, sets in groups.items() if sets}
    solvers = {
        "The noisy scan": lambda scans: scans[2],
        "Gaussian filter, σ 2×5": lambda scans: ndimage.gaussian_filter(scans[2], (2, 5)),
        **{f"`{method}`": partial(one_scan, method=method) for method in get_args(DespeckleMethod)},
        "Registered average of five": registered_average,
        "`neighbors=2`": partial(middle_result, "despeckle", neighbors=2),
    }
    print("| Method |" + "".join(f" {name}, dB | Lesion kept | Marks | Breaks |" for name in groups))
    print("|---|" + "--:|" * 4 * len(groups))
    for name, solve in solvers.items():
        print(f"| {name} |" + "".join(cells(solve, sets) for sets in groups.values()), flush=True)
