"""The dry mass that default phase retrieval finds of simulated cells of 2 to 15 rad, and when it warns.

    python -m benchmarks.thick_cells [--cases 40] [--seed 5000] [--list] [--data FOLDER]

The cells and microscopes are those of tests/methods/phase/thick.py. The defaults were chosen on seeds below 5000.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_sparse_recon as sr
from tests.methods.phase.thick import mass_share, thick_case

THIN = 4
"""A cell of fewer radians must give no warning."""


def simulated(seeds, is_listed):
    rows = []
    for seed in seeds:
        truth, stack, options, condenser = thick_case(seed)
        result = sr.retrieve_phase(stack, **options)
        rows.append((truth.max(), abs(mass_share(result.data, truth) - 1), bool(result.warnings)))
        if is_listed:
            step = options.get("z_step") or options["z"][1] - options["z"][0]
            codes = [warning.code for warning in result.warnings]
            case = f"{truth.max():.1f} rad, {len(stack)} planes {step:.1f} µm apart, condenser {condenser:.2f}"
            print(f"{seed}: {case}: {mass_share(result.data, truth):.2f}", *codes, flush=True)
    height, error, warned = np.transpose(rows)
    print("| Cells | Within 10% | Off by over 20% | Of those, warned of | Warned of in all | Thin cells warned of |")
    counts = (error <= 0.1, error > 0.2, warned[error > 0.2], warned, warned[height < THIN])
    print("|--:|--:|--:|--:|--:|--:|\n|", len(rows), "|", " | ".join(f"{each.sum():.0f}" for each in counts), "|")


def measured(folder):
    stored, reference = (np.load(folder / f"phase/holography/{name}.npz") for name in ("stack", "reference"))
    truth, cell = reference["phase"].astype(float), reference["cell"]
    distance, plane = (
        ndimage.distance_transform_edt(~cell),
        np.stack([np.ones(cell.shape), *np.indices(cell.shape)], -1),
    )
    ring = (distance > 15) & (distance < 50)
    optics = {"empty_field": stored["empty_field"], "wavelength": 0.532, "pixel_size": 0.32, "na": 0.5}
    print("\n| Planes of the real cell (µm) | Mass over holography's | RMS error (rad) | Warns |\n|---|--:|--:|---|")
    for planes in (np.s_[:], np.s_[::2], np.s_[4:9], np.s_[3::3]):
        result = sr.retrieve_phase(stored["stack"][planes], z=(z := stored["z"][planes]), **optics)
        phase = result.data - plane @ np.linalg.lstsq(plane[ring], result.data[ring])[0]
        mass, error = phase[cell].sum() / truth[cell].sum(), np.sqrt(np.mean((phase - truth)[cell] ** 2))
        warns = "yes" if result.warnings else "no"
        print(f"| {len(z)}, from {z.min()} to {z.max()} | {mass:.2f} | {error:.2f} | {warns} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--seed", type=int, default=5000, help="that of the first case")
    parser.add_argument("--list", action="store_true", help="print each case")
    parser.add_argument("--data", type=Path, help="the folder of public files")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sr.ReconstructionWarning)
    simulated(range(arguments.seed, arguments.seed + arguments.cases), arguments.list)
    if arguments.data:
        measured(arguments.data)


if __name__ == "__main__":
    main()
