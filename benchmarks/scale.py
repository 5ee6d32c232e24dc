"""Deconvolution of data larger than the memory budget, through the command line.

    python -m benchmarks.scale [--only series|volume] [--gigabytes 2] [--memory 1.5GB] [--scratch FOLDER]

Memory is the peak resident size of the whole process, so this needs Linux or macOS. The series takes about twice its
size in disk. The untiled reference for the volume takes several times the budget in memory.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import zarr
from dask.utils import parse_bytes
from scipy import ndimage

from napari_sparse_recon import read_image

FRAME, BLUR = (32, 256, 256), (2.0, 1.5, 1.5)


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: int

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, peak memory {self.peak_bytes / 1e9:.2f} GB"


def specimen(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """The expected counts of blurred spots among winding sheets."""
    field = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 6)
    sheets = np.exp(-((field / (0.2 * field.std())) ** 2))
    return 20 + ndimage.gaussian_filter(200 * sheets + np.float32(3e4) * (rng.random(shape, np.float32) < 1e-4), BLUR)


def write_series(path: Path, frames: int, shape: tuple[int, ...]) -> None:
    rng = np.random.default_rng(0)
    expected = specimen(shape, rng)
    array = zarr.create_array(path, shape=(frames, *shape), chunks=(1, 8, 256, 256), dtype="f4", dimension_names="tzyx")
    for frame in range(frames):
        for start in range(0, shape[0], 8):
            array[frame, start : start + 8] = rng.poisson(np.roll(expected[start : start + 8], frame, -1))


def deconvolve(source: Path, output: Path, memory: str, *options: str) -> Cost:
    depth, width = (f"{2.355 * sigma:.3f}" for sigma in BLUR[:2])
    return run_command(source, output, memory, "--fwhm", width, "--fwhm-z", depth, *options)


def run_command(source: Path, output: Path, memory: str, *options: str) -> Cost:
    line = [sys.executable, "-c", "from napari_sparse_recon.cli import main; main()", "deconvolve", str(source)]
    line += ["-o", str(output), "--memory", memory, "--quiet", *options]
    started = time.perf_counter()
    # A process inherits the peak of its parent, so a small one starts it.
    starter = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    starter += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    peak = int(subprocess.check_output([sys.executable, "-c", starter, *line]).split()[-1])
    return Cost(time.perf_counter() - started, peak * (1 if sys.platform == "darwin" else 1024))


def series(folder: Path, gigabytes: float, memory: str, options: list[str]) -> None:
    tenth, costs = max(1, round(gigabytes * 1e8 / (4 * np.prod(FRAME)))), []
    for frames in (tenth, 10 * tenth):
        write_series(folder / f"{frames}.zarr", frames, FRAME)
        costs.append(deconvolve(folder / f"{frames}.zarr", folder / f"{frames}-result.zarr", memory, *options))
        print(f"{frames} frames of {FRAME}, {4e-9 * frames * np.prod(FRAME):.2f} GB: {costs[-1]}", flush=True)
    few, many = costs
    print(f"Ten times the frames: {many.seconds / few.seconds:.1f} times the time, ", end="")
    print(f"{many.peak_bytes / few.peak_bytes:.2f} times the memory")


def volume(folder: Path, shape: tuple[int, ...], memory: str, options: list[str]) -> None:
    write_series(folder / "volume.zarr", 1, shape)
    for name, budget in (("tiled", memory), ("untiled", "1TB")):
        cost = deconvolve(folder / "volume.zarr", folder / f"{name}.zarr", budget, *options)
        print(f"One volume of {shape}, {name}: {cost}", flush=True)
    if cost.peak_bytes <= parse_bytes(memory):
        print("This volume fits the budget untiled, so it shows nothing: make it larger.")
    tiled, untiled = (np.asarray(read_image(folder / f"{name}.zarr").data)[0] for name in ("tiled", "untiled"))
    squared, size = np.square(tiled - untiled), np.sqrt(np.mean(np.square(untiled), dtype=float))
    # A seam would make one plane across the cut stand out.
    worst = max(squared.mean(others, dtype=float).max() for others in ((0, 1), (0, 2), (1, 2)))
    print(f"Tiled against untiled: {np.sqrt(squared.mean(dtype=float)) / size:.3%} relative error, ", end="")
    print(f"{np.sqrt(worst) / size:.3%} in the worst plane")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=("series", "volume"))
    parser.add_argument("--gigabytes", type=float, default=2.0, help="of the time series")
    parser.add_argument("--volume", type=int, nargs=3, default=(64, 640, 640), metavar=("Z", "Y", "X"))
    parser.add_argument("--memory", default="1.5GB")
    parser.add_argument("--max-iter", help="for a quicker run; by default each piece converges")
    parser.add_argument("--scratch", type=Path, help="where the data goes meanwhile")
    given = parser.parse_args()
    options = ["--max-iter", given.max_iter] if given.max_iter else []
    with tempfile.TemporaryDirectory(dir=given.scratch) as scratch:
        folder = Path(scratch)
        write_series(folder / "small.zarr", 1, (16, 64, 64))
        deconvolve(folder / "small.zarr", folder / "compiled.zarr", given.memory, "--max-iter", "2")
        print(f"Memory budget {given.memory}")
        if given.only != "volume":
            series(folder, given.gigabytes, given.memory, options)
        if given.only != "series":
            volume(folder, tuple(given.volume), given.memory, options)


if __name__ == "__main__":
    main()
