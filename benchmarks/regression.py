"""Store what a revision makes of some seventy cases, and compare another revision with that.

    python -m benchmarks.regression store FOLDER [--revision REVISION] [--data FOLDER] [--only PATTERN]
    python -m benchmarks.regression compare FOLDER [--revision REVISION] [--only PATTERN] [--tolerance SHARE]
                                                   [--device DEVICE]

The revision is the working tree unless one is named. The folder keeps the inputs too, so both revisions see the same.
`compare` lists each case whose arrays, resolved settings or warnings differ, with its error against any reference
then and now, and exits with 1 if there is one. Without a tolerance, arrays must agree bit for bit, which they do only
on one kind of processor with the same number of cores. The folder holds pickles: compare only with one that you stored.
"""

import argparse
import fnmatch
import os
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


def load(path):
    return pickle.loads(path.read_bytes())


def solve_cases(device, into, *paths):
    """Run in a process of its own, which imports one revision. Only plain data pass in and out."""
    import napari_sparse_recon as sr

    warnings.simplefilter("ignore", sr.ReconstructionWarning)
    for path in map(Path, paths):
        case = load(path)
        options = case["options"] | ({"device": device} if device else {})
        try:
            result = getattr(sr, case["function"])(case["data"], **options)
            outcome = {
                "arrays": {"data": result.data, **result.extras},
                "settings": result.recipe["settings"],
                "warnings": [str(warning) for warning in result.warnings],
            }
        except Exception as error:
            outcome = {"arrays": {}, "settings": {}, "warnings": [f"{type(error).__name__}: {error}"]}
            print(f"{case['name']} failed with {outcome['warnings'][0]}", file=sys.stderr)
        Path(into, f"{path.stem}.outcome").write_bytes(pickle.dumps(outcome))


@contextmanager
def source_of(revision):
    """Give the folder from which a revision's package is imported."""
    if revision is None:
        yield ROOT / "src"
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", revision, "src"], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder, "src")


def solve_with(revision, paths, into, device=""):
    program = "import sys; from benchmarks.regression import solve_cases; solve_cases(*sys.argv[1:])"
    # A kernel from numba's cache may round otherwise than one that has just been compiled.
    with source_of(revision) as source, tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", program, device, into, *paths], cwd=ROOT, env=environment, check=True)


def distance(now, then):
    """Return ‖now − then‖ / ‖then‖, which is 0 only if they are identical, and infinite if they are unlike in kind."""
    now, then = np.asarray(now), np.asarray(then)
    if (now.shape, now.dtype) != (then.shape, then.dtype):
        return np.inf
    if now.tobytes() == then.tobytes():
        return 0.0
    if then.dtype.names:
        return max(distance(now[name], then[name]) for name in then.dtype.names)
    if then.dtype.kind not in "biuf" or (np.isnan(now) != np.isnan(then)).any():
        return np.inf
    now, then = (np.nan_to_num(array.astype(float)) for array in (now, then))
    return max(float(np.linalg.norm(now - then) / (np.linalg.norm(then) or 1)), np.finfo(float).tiny)


def error_against(reference, result):
    """Return the share of the reference's deviation that no gain and offset on the result explain."""
    if reference is None or result is None or reference.shape != result.shape:
        return None
    if result.dtype.kind != "f":  # labels are compared as masks
        reference, result = reference > 0, result > 0
    known = np.isfinite(reference)
    return float(np.sqrt(1 - np.corrcoef(reference[known], result[known])[0, 1] ** 2))


def differences(case, then, now, tolerance):
    """Yield a line for each thing that has changed."""
    for name in {**then["arrays"], **now["arrays"]}:
        if name not in then["arrays"] or name not in now["arrays"]:
            yield f"{name} is {'new' if name in now['arrays'] else 'gone'}"
        elif (moved := distance(now["arrays"][name], then["arrays"][name])) > tolerance:
            errors = [error_against(case["reference"], each["arrays"][name]) for each in (then, now)]
            against = "; its error goes from {:.4g} to {:.4g}".format(*errors) if name == "data" and all(errors) else ""
            yield f"{name} moved by {moved:.2g}{against}"
    for name in {**then["settings"], **now["settings"]}:
        before, after = (each["settings"].get(name) for each in (then, now))
        is_near = isinstance(before, float) and isinstance(after, float) and distance(after, before) <= tolerance
        if before != after and not is_near:
            yield f"{name} goes from {before!r} to {after!r}"
    yield from (f"no longer warns: {warning}" for warning in then["warnings"] if warning not in now["warnings"])
    yield from (f"now warns: {warning}" for warning in now["warnings"] if warning not in then["warnings"])


def store(arguments):
    from .regression_cases import real_cases, sample_cases

    arguments.folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for case in (*sample_cases(), *(real_cases(arguments.data) if arguments.data else ())):
        if fnmatch.fnmatch(case.name, arguments.only):
            paths.append(arguments.folder / (re.sub(r"\W+", "-", case.name) + ".case"))
            paths[-1].write_bytes(pickle.dumps(vars(case)))
    solve_with(arguments.revision, paths, arguments.folder)
    print(f"Stored {len(paths)} cases.")


def compare(arguments):
    cases = {path: load(path) for path in sorted(arguments.folder.glob("*.case"))}
    cases = {path: case for path, case in cases.items() if fnmatch.fnmatch(case["name"], arguments.only)}
    if not cases:
        sys.exit(f"{arguments.folder} holds no such case: store them first.")
    changed, largest = 0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        solve_with(arguments.revision, list(cases), folder, arguments.device)
        for path, case in cases.items():
            then, now = (load(Path(place, f"{path.stem}.outcome")) for place in (arguments.folder, folder))
            if "data" in then["arrays"] and "data" in now["arrays"]:
                largest = max(largest, distance(now["arrays"]["data"], then["arrays"]["data"]))
            if lines := list(differences(case, then, now, arguments.tolerance)):
                changed += 1
                print(case["name"], *lines, sep="\n    ")
    print(f"{changed} of {len(cases)} cases differ. The result that moved most did so by {largest:.2g}.")
    sys.exit(bool(changed))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["store", "compare"])
    parser.add_argument("folder", type=lambda text: Path(text).absolute())
    parser.add_argument("--revision")
    parser.add_argument("--data", type=Path, help="the folder of public data")
    parser.add_argument("--only", default="*", metavar="PATTERN", help="such as 'deconvolve*'")
    parser.add_argument("--tolerance", type=float, default=0.0)
    parser.add_argument("--device", default="")
    arguments = parser.parse_args()
    {"store": store, "compare": compare}[arguments.action](arguments)


if __name__ == "__main__":
    main()
