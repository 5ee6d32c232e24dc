"""This module reads, writes and learns dictionaries, which are stacks of square atoms.

The file is a NumPy ``.npz`` archive without pickles. "format" and "version" identify it, and "atoms" is float32 with
the shape (count, side, side), depth first. An atom's length is its scale under the prior.

Dictionaries are learnt by sparse distribution tomography (SparseDT). If patches are y = Da with independent Cauchy
coefficients, then uᵀy is Cauchy with the scale ‖Dᵀu‖₁ for any direction u, and the mean of log|uᵀy| estimates the
logarithm of that scale. D is fitted to such estimates, with no sparse coding. Pad, Salehi, Celis, Thiran and Unser,
ICML 2017.
"""

import io
import math
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.parallel import checkpoint, map_parallel
from ..oct.domain import model_scan
from ..oct.scan import read_scan

FORMAT, VERSION = "napari-sparse-recon dictionary", 1
SMALLEST_SIDE, LARGEST_SIDE, MOST_ATOMS = 8, 32, 4096
_CHUNK = 256
"""One task measures this many directions."""
OnProgress = Callable[[float], object]
"""It is told the share of the work that is done."""


@dataclass(frozen=True)
class DictionaryLearning:
    """These trade the time that learning takes against how well the atoms fit. All values are empirical."""

    steps: int = 1000
    """The fit takes this many steps by default."""
    max_scans: int = 64
    """More scans add nothing to the patches that are drawn."""
    patches: int = 12_000
    """It trains on this many patches."""
    candidates_per_patch: int = 6
    """So many are cut for each that is kept."""
    whitening_floor: float = 0.02
    """Whitening amplifies no component by more than the inverse of this, relative to the strongest."""
    directions_per_step: int = 512
    """Each step draws this many directions from a pool."""
    max_directions: int = 32_768
    """The pool holds at most this many."""
    min_reuses: int = 8
    """Each of them is drawn this often, at the least."""
    learning_rate: float = 0.03
    """Adam starts at this rate, which falls to zero."""
    beta1: float = 0.9
    """This is Adam's decay of the gradient's mean."""
    beta2: float = 0.99
    """This is its decay of the gradient's mean square."""


LEARNING = DictionaryLearning()


@dataclass(frozen=True)
class SpotAtoms:
    """These describe the atoms that are added to every dictionary. All values are empirical."""

    sigma_pixels: float = 2.3
    """They have this σ. A smaller one draws a lesion too small and too bright."""
    length_ratio: float = 2.0
    """A spot is this many times as long as a typical atom, and so that much more likely to be used."""
    streak_ratio: float = 1.5
    """A streak is this many times as long as a spot."""


_SPOTS = SpotAtoms()


def stack_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Return (count, side, side) for a dictionary that is a stack, or else a matrix with an atom in each column."""
    side = math.isqrt(shape[0]) if len(shape) == 2 else shape[-1]
    count = shape[-1] if len(shape) == 2 else shape[0]
    square = shape in ((side * side, count), (count, side, side))
    if not (square and SMALLEST_SIDE <= side <= LARGEST_SIDE and 1 <= count <= MOST_ATOMS):
        raise ValueError(
            f"dictionary must hold up to {MOST_ATOMS} square atoms of {SMALLEST_SIDE} to {LARGEST_SIDE} pixels a side, "
            f"with a shape such as (600, 16, 16) or (256, 600), not {shape}."
        )
    return count, side, side


def as_atoms(dictionary: np.ndarray) -> np.ndarray:
    """Return a dictionary as a checked float32 stack."""
    shape = stack_shape(dictionary.shape)
    atoms = np.ascontiguousarray(dictionary.T if dictionary.ndim == 2 else dictionary, np.float32).reshape(shape)
    if not np.isfinite(atoms).all() or not np.ptp(atoms, axis=(1, 2)).any():
        raise ValueError("dictionary must be finite, and have an atom that is not constant.")
    return atoms


@cache
def shipped_atoms() -> np.ndarray:
    """Return 600 atoms of 16×16, as ``sparse-recon learn-dictionary`` makes them from simulated retinas."""
    with resources.as_file(resources.files(__package__) / "retina.npz") as path:
        atoms = read_dictionary(path)
    atoms.flags.writeable = False
    return atoms


def with_spots(atoms: np.ndarray) -> np.ndarray:
    """Return the atoms with round spots and upright streaks at every other pixel.

    Training scans hold too few lesions and vessel shadows for a dictionary to learn them.
    """
    side, length = atoms.shape[1], np.sqrt(np.mean(np.sum(np.square(atoms), axis=(1, 2))))
    profiles = np.exp(-0.5 * ((np.arange(side) - np.arange(0.5, side, 2)[:, None]) / _SPOTS.sigma_pixels) ** 2)
    profiles /= np.linalg.norm(profiles, axis=1).max()
    down = np.vstack([profiles, np.full(side, _SPOTS.streak_ratio / math.sqrt(side))])
    spots = _SPOTS.length_ratio * length * np.einsum("ay,bx->abyx", down, profiles).reshape(-1, side, side)
    return np.concatenate([atoms, spots], dtype=np.float32)


def read_dictionary(path: str | PathLike[str]) -> np.ndarray:
    """Return the atoms of a dictionary file."""
    content = io.BytesIO(Path(path).expanduser().read_bytes())
    try:
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
            kind, version = str(archive["format"]), int(archive["version"])
            atoms: Any = archive["atoms"].astype(np.float32) if version <= VERSION else None
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        kind = ""
    if kind != FORMAT:
        raise ValueError(f"{path} is not a dictionary saved by napari-sparse-recon, or it is damaged.")
    if version > VERSION:
        raise ValueError(f"The dictionary {path} has version {version}: update napari-sparse-recon to read it.")
    return as_atoms(atoms)


def dictionary_bytes(atoms: np.ndarray) -> bytes:
    """Return the content of a dictionary file."""
    content = io.BytesIO()
    np.savez_compressed(content, format=FORMAT, version=VERSION, atoms=as_atoms(atoms))
    return content.getvalue()


def learn_atoms(
    scans: Sequence[np.ndarray],
    *,
    count: int = 600,
    side: int = 16,
    steps: int = LEARNING.steps,
    seed: int = 0,
    progress: OnProgress = lambda _: None,
) -> np.ndarray:
    """Return a stack of atoms for float32 B-scans like these, which should be as free of speckle as can be had."""
    stack_shape((count, side, side))
    rng = np.random.default_rng(seed)
    patches = _training_patches(scans, side, rng)
    if len(patches) < count:
        raise ValueError(
            f"The scans hold only {len(patches)} patches of {side}×{side} pixels with structure, which is too few "
            f"for {count} atoms: add scans, or learn fewer atoms."
        )
    variances, axes = np.linalg.eigh(np.cov(patches.T))
    spread = np.sqrt(np.maximum(variances, 0) + LEARNING.whitening_floor**2 * variances[-1])
    whitened = (patches @ (axes / spread)).astype(np.float32)
    atoms = (sparse_dt(whitened, count, steps, rng, progress) * spread) @ axes.T
    atoms -= atoms.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(atoms, axis=1)
    atoms = atoms[np.argsort(-lengths)] / math.sqrt(np.mean(lengths**2))
    return atoms.reshape(count, side, side).astype(np.float32)


def sparse_dt(
    samples: np.ndarray, count: int, steps: int, rng: np.random.Generator, progress: OnProgress = lambda _: None
) -> np.ndarray:
    """Minimise the mean over directions of |log‖Dᵀu‖₁ − mean log|uᵀy||, by Adam. Samples and atoms are rows."""
    # Measuring a direction costs far more than fitting it, so steps draw on one pool. The two take about equally long.
    directions = _directions(
        samples, min(LEARNING.max_directions, steps * LEARNING.directions_per_step // LEARNING.min_reuses), rng
    )
    measured = np.empty(len(directions), np.float32)
    for start in range(0, len(directions), 4 * _CHUNK):
        part = directions[start : start + 4 * _CHUNK]
        scales = map_parallel(lambda chunk: _log_scales(chunk, samples), np.array_split(part, 4))
        measured[start : start + len(part)] = np.concatenate(scales)
        progress((start + len(part)) / len(directions) / 2)

    atoms = _unit_rows(samples[rng.choice(len(samples), count, replace=False)])
    measured += np.mean(np.log(np.abs(directions[:_CHUNK] @ atoms.T).sum(axis=1)) - measured[:_CHUNK])
    mean, mean_square = np.zeros_like(atoms), np.zeros((count, 1), np.float32)
    for step in range(1, steps + 1):
        checkpoint()
        drawn = rng.integers(len(directions), size=LEARNING.directions_per_step)
        projections = directions[drawn] @ atoms.T
        scale = np.abs(projections).sum(axis=1)
        loss_slope = np.sign(np.log(scale) - measured[drawn]) / scale
        gradient = np.sign(projections).T @ (loss_slope[:, None] * directions[drawn])
        mean += (1 - LEARNING.beta1) * (gradient - mean)
        # One second moment for each atom, so that the result does not depend on the basis of the samples.
        mean_square += (1 - LEARNING.beta2) * (np.sum(gradient**2, axis=1, keepdims=True) - mean_square)
        rate = (
            LEARNING.learning_rate
            * (1 - (step - 1) / steps)
            * math.sqrt(1 - LEARNING.beta2**step)
            / (1 - LEARNING.beta1**step)
        )
        atoms -= rate * mean / np.sqrt(mean_square + 1e-30)
        progress((1 + step / steps) / 2)
    return atoms


def _directions(samples: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw random directions. In many dimensions, evenly spread ones all see the same scale, so half lean on
    samples."""
    directions = _unit_rows(rng.standard_normal((count, samples.shape[1]), np.float32))
    directions[::2] += 2 * _unit_rows(samples[rng.integers(len(samples), size=len(directions[::2]))])
    return _unit_rows(directions)


def _log_scales(directions: np.ndarray, samples: np.ndarray) -> np.ndarray:
    return np.log(np.abs(directions @ samples.T) + np.float32(1e-20)).mean(axis=1)


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)


def _training_patches(scans: Sequence[np.ndarray], side: int, rng: np.random.Generator) -> np.ndarray:
    """Return logarithmic patches without their means, each as it is or mirrored, drawn in proportion to their
    contrast."""
    found = [np.empty((0, side, side), np.float32)]
    chosen = rng.permutation(len(scans))[: LEARNING.max_scans]
    for index in chosen:
        checkpoint()
        scan = read_scan(scans[index])
        if min(scan.values.shape) < side:
            continue
        model = model_scan(scan, "auto")
        windows = sliding_window_view(model.scale.forward(scan.values) / np.float32(model.span), (side, side))
        places = math.prod(windows.shape[:2])
        rows, columns = np.unravel_index(
            rng.choice(
                places, min(places, LEARNING.candidates_per_patch * LEARNING.patches // len(chosen)), replace=False
            ),
            windows.shape[:2],
        )
        whole = sliding_window_view(scan.valid, (side, side))[rows, columns].all((1, 2))
        found.append(windows[rows[whole], columns[whole]])
    patches = np.concatenate(found)
    patches[::2] = patches[::2, :, ::-1]
    rows = (patches - patches.mean((1, 2), keepdims=True)).reshape(-1, side * side)
    contrast = np.ptp(rows, axis=1).astype(np.float64)
    if not contrast.any():
        return rows[:0]
    size = min(LEARNING.patches, int(np.count_nonzero(contrast)) // 2)
    return rows[rng.choice(len(rows), size, replace=False, p=contrast / contrast.sum())]
