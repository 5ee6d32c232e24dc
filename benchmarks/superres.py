"""What each super-resolution method keeps, draws and resolves, its PSNR in dB, and the peak memory of 512×256 by 2.

python -m benchmarks.superres [--data FOLDER]
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.transform import downscale_local_mean

import napari_sparse_recon as sr
from benchmarks.oct_scans import duke_sets, invented_marks, middle_result
from napari_sparse_recon.metrics.reference import psnr
from napari_sparse_recon.samples.retina import simulate_retina, speckled_retina

from .timing import peak_memory

VARIANTS = {
    "`cauchy`": {},
    "The same without the coding": {"gamma": 0.02},
    "`neighbors=2`": {"neighbors": 2},
    "`l1`": {"method": "l1"},
    "`mcp`": {"method": "mcp"},
    "`cauchy-published`": {"method": "cauchy-published", "solver": "batched"},
    "`despeckle-bicubic`": {"method": "despeckle-bicubic"},
    "`bicubic`": {"method": "bicubic"},
}
SAMPLINGS = {
    "2×2 binned": ((2, 2), lambda scan: downscale_local_mean(scan, 2)),
    "1×4 skipped": ((1, 4), lambda scan: scan[:, 2::4]),
}
LINE_ROWS, PERIODS = (40, 63, 86), (8, 16)


def by_four(scans, options):
    """Return the result for the middle one of five scans, after binning them 4×4."""
    return middle_result("super_resolve", downscale_local_mean(scans, (1, 4, 4)), factor=4, domain="log", **options)


def repeats(retina, seed):
    """Return five scans between which the eye moves by up to 6 pixels in depth and 3 sideways, and their truth."""
    rng = np.random.default_rng(seed)
    moves = rng.uniform(-1, 1, (5, 2)) * (6, 3) * (np.arange(5) != 2)[:, None]
    moved = (ndimage.shift(retina.reflectivity, move, order=1, mode="nearest") for move in moves)
    return np.array([replace(retina, reflectivity=each).scan(rng) for each in moved], np.float32), retina.truth()


def chart():
    """Return even tissue with three pairs of level lines 6 pixels apart, and upright bars of two periods."""
    rows, columns = np.indices((192, 256))
    lines = sum(np.exp(-(((rows - row - gap) / 1.0) ** 2)) for row in LINE_ROWS for gap in (0, 6))
    bars = np.cos(2 * np.pi * columns / np.where(columns < 128, *PERIODS)) * (abs(rows - 135) < 20)
    return replace(simulate_retina(rows.shape), reflectivity=20 * (abs(rows - 96) < 76) * (1 + 15 * lines) * 3**bars)


def chart_contrasts(image):
    profile, columns = image.mean(axis=1), np.arange(16, 112)
    pairs = np.mean([profile[[row, row + 6]].mean() - profile[row + 3] for row in LINE_ROWS])
    halves = image[122:148, :128].mean(axis=0), image[122:148, 128:].mean(axis=0)
    waves = (np.exp(2j * np.pi * columns / period) for period in PERIODS)
    return np.array([pairs, *(abs(half[columns] @ wave) for half, wave in zip(halves, waves, strict=True))])


def real_figures(scans, average, options):
    """Return the PSNR, the contrast kept of lesions of radius 4 and 3, and the false spots without any lesion."""
    soft, rng = ndimage.gaussian_filter(average, (4, 8)), np.random.default_rng(0)
    middling, (rows, columns) = (soft > 100) & (soft < 150), np.indices(average.shape)
    lesions = {radius: np.zeros(average.shape, bool) for radius in (4, 3)}
    for number, column in enumerate(range(25, average.shape[1] - 20, 30)):
        if middling[:, column].any():
            radius, row = 3 + number % 2, rng.choice(np.flatnonzero(middling[:, column]))
            lesions[radius] |= np.hypot(rows - row, columns - column) <= radius
    marked = scans.copy()
    marked[2] += 70 * (lesions[3] | lesions[4])
    result = by_four(scans, options)
    added = (by_four(marked, options) - result) / 70
    spots = invented_marks(result, average, sigmas=(2, 8), height=9)
    return psnr(average, result, 255), *(added[mask].mean() for mask in lesions.values()), spots


def detail_table(real):
    scans, truth = repeats(simulate_retina(), 0)
    charts = [repeats(chart(), seed) for seed in range(2)]
    print("| Method | Simulated, dB | Line pairs | Bars of 8 | Bars of 16 |", end="")
    print(" Duke, dB | Radius 4 | Radius 3 | False spots |" * bool(real) + "\n|---|" + "--:|" * (4 + 4 * bool(real)))
    for name, options in VARIANTS.items():
        kept = np.mean([chart_contrasts(by_four(each, options)) / chart_contrasts(true) for each, true in charts], 0)
        row = f"| {name} | {psnr(truth, by_four(scans, options), 255):.2f} |" + "".join(f" {k:.0%} |" for k in kept)
        if real:
            figures = np.array([real_figures(*case, options) for case in real])
            decibels, four, three, _ = figures.mean(axis=0)
            row += f" {decibels:.2f} | {four:.0%} | {three:.0%} | {figures[:, 3].sum():.0f} |"
        print(row, flush=True)


def sampling_table(real):
    sample, methods = speckled_retina(), ("cauchy", "despeckle-bicubic", "bicubic")
    groups = {
        "Simulated": [(sample.image.data.astype(np.float32), sample.truth)],
        "Duke": [(scans[2], average) for scans, average in real],
        "Duke averages": [(average, average) for _, average in real],
    }
    print("\n| Scans | Input |" + "".join(f" `{method}` |" for method in methods) + "\n|---|---|" + "--:|" * 3)
    for name, cases in groups.items():
        for label, (factor, sampled) in SAMPLINGS.items() if cases else ():
            figures = [
                [psnr(true, sr.super_resolve(sampled(scan), factor=factor, method=each).data, 255) for each in methods]
                for scan, true in cases
            ]
            print(f"| {name} | {label} |" + "".join(f" {mean:.2f} |" for mean in np.mean(figures, axis=0)), flush=True)


if __name__ == "__main__":
    sets = duke_sets(__doc__)
    sr.super_resolve(simulate_retina((512, 256)).scan(np.random.default_rng(0)), factor=2)
    print(f"512×256 by 2: the whole process peaks at {peak_memory() / 1e6:.0f} MB\n")
    sets = [(scans[:, :400, :896], average[:400, :896]) for scans, average in sets]
    detail_table(sets)
    sampling_table(sets)
