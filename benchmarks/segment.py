"""The quality figures of segmentation: ``python -m benchmarks.segment [--data FOLDER]``."""

import argparse
from pathlib import Path

import numpy as np

import napari_sparse_recon as sr
from napari_sparse_recon.samples.cells import PIXEL, PLANES, WAVELENGTH, defocus_stack, simulate_cells
from napari_sparse_recon.samples.retina import simulate_retina

BOUNDARIES = {"ilm": 0, "ellipsoid_zone": 6, "rpe": 9}


def dice(a, b):
    return 2 * np.sum(a & b) / (a.sum() + b.sum())


def cells(seed):
    truth = simulate_cells(seed)
    phase = sr.retrieve_phase(defocus_stack(truth, seed), z=PLANES, wavelength=WAVELENGTH, pixel_size=PIXEL, na=0.5)
    result = sr.segment(phase.data, spacing=PIXEL, wavelength=WAVELENGTH)
    table = result.extras["table"]
    matches = np.array([np.bincount(truth.labels[result.data == label]).argmax() for label in table["label"]])
    each = [
        dice(result.data == label, truth.labels == match) for label, match in zip(table["label"], matches, strict=True)
    ]
    masses = table["dry mass (pg)"]
    print(
        f"cells {seed}: {len(table)} of {truth.labels.max()}, mean Dice {np.mean(each):.3f}; dry mass "
        f"{masses.sum() / truth.dry_mass.sum() - 1:+.1%} in all, "
        f"{np.abs(masses / truth.dry_mass[matches - 1] - 1).max():.1%} off for the worst cell"
    )


def tissue(seed):
    """The true classes are those of k-means on the scan without speckle."""
    retina = simulate_retina(seed=seed)
    raw, truth = retina.scan(np.random.default_rng(seed)), sr.segment(retina.truth(), method="kmeans").data

    def score(result):
        return f"{np.mean([dice(result.data == k, truth == k) for k in range(1, 5)]):.3f}"

    clean = sr.despeckle(raw).data
    for method in ("kmeans", "chan-vese"):
        after = sr.segment(clean, method=method)
        line = f"retina {seed}, {method}: Dice {score(after)} despeckled, {score(sr.segment(raw, method=method))} raw"
        if weight := after.recipe["settings"]["weight"]:
            line += f", {score(sr.segment(raw, method=method, weight=weight))} raw at the same weight"
        print(line)
    found = sr.segment(raw, method="retina").extras
    errors = (f"{name} {np.abs(found[name] - retina.boundaries[row]).mean():.1f}" for name, row in BOUNDARIES.items())
    print(f"retina {seed}, mean error of the raw scan's boundaries in pixels: {', '.join(errors)}")


def duke(folder):
    gaps = []
    for scan in sorted(folder.glob("*/test.tif")):
        noisy, average = (
            sr.segment(sr.read_image(path).data, method="retina").extras for path in (scan, scan.with_stem("average"))
        )
        gaps.append([np.abs(noisy[name] - average[name]).mean() for name in BOUNDARIES])
    means = (f"{name} {gap:.1f}" for name, gap in zip(BOUNDARIES, np.mean(gaps, 0), strict=True))
    print(f"{len(gaps)} Duke eyes, mean gap between the single and the averaged scan in pixels: {', '.join(means)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with oct/duke/*/test.tif and average.tif")
    data = parser.parse_args().data
    for figures in (cells, tissue):
        for seed in range(3):
            figures(seed)
    if data:
        duke(data / "oct/duke")


if __name__ == "__main__":
    main()
