"""Learning a dictionary by sparse distribution tomography (SparseDT).

If patches are y = Da with independent Cauchy coefficients, then uᵀy is Cauchy with the scale ‖Dᵀu‖₁ for any direction
u, and the mean of log|uᵀy| estimates the logarithm of that scale. D is fitted to such estimates, with no sparse coding.
Pad, Salehi, Celis, Thiran and Unser, ICML 2017.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.parallel import checkpoint, map_parallel
from ..oct.domain import model_scan
from ..oct.scan import read_scan
from .dictionary import stack_shape

STEPS = 1000
MOST_SCANS = 64
"""More add nothing to the patches that are drawn."""
_PATCHES, _DIRECTIONS, _POOL, _CHUNK = 12_000, 512, 32_768, 256
"""Training patches; directions in a step, in the pool, and measured in one task."""
_RATE, _MOMENTUM, _SQUARE_MOMENTUM = 0.03, 0.9, 0.99
"""Adam's."""
# Whitening amplifies no component by more than the inverse of this, relative to the strongest.
_WHITENING_FLOOR = 0.02

OnProgress = Callable[[float], object]
"""Is told the share of the work that is done."""
_REUSES = 8
"""How often each direction of the pool is drawn, at the least."""
_CANDIDATES = 6
"""Patches that are cut for each that is kept."""


def learn_atoms(
    scans: Sequence[np.ndarray],
    *,
    count: int = 600,
    side: int = 16,
    steps: int = STEPS,
    seed: int = 0,
    progress: OnProgress = lambda _: None,
) -> np.ndarray:
    """A stack of atoms for float32 B-scans like these, which should be as free of speckle as can be had."""
    stack_shape((count, side, side))
    rng = np.random.default_rng(seed)
    patches = _training_patches(scans, side, rng)
    if len(patches) < count:
        raise ValueError(
            f"The scans hold only {len(patches)} patches of {side}×{side} pixels with structure, which is too few "
            f"for {count} atoms: add scans, or learn fewer atoms."
        )
    variances, axes = np.linalg.eigh(np.cov(patches.T))
    spread = np.sqrt(np.maximum(variances, 0) + _WHITENING_FLOOR**2 * variances[-1])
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
    directions = _directions(samples, min(_POOL, steps * _DIRECTIONS // _REUSES), rng)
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
        drawn = rng.integers(len(directions), size=_DIRECTIONS)
        projections = directions[drawn] @ atoms.T
        scale = np.abs(projections).sum(axis=1)
        pull = np.sign(np.log(scale) - measured[drawn]) / scale
        gradient = np.sign(projections).T @ (pull[:, None] * directions[drawn])
        mean += (1 - _MOMENTUM) * (gradient - mean)
        # One second moment for each atom, so that the result does not depend on the basis of the samples.
        mean_square += (1 - _SQUARE_MOMENTUM) * (np.sum(gradient**2, axis=1, keepdims=True) - mean_square)
        rate = _RATE * (1 - (step - 1) / steps) * math.sqrt(1 - _SQUARE_MOMENTUM**step) / (1 - _MOMENTUM**step)
        atoms -= rate * mean / np.sqrt(mean_square + 1e-30)
        progress((1 + step / steps) / 2)
    return atoms


def _directions(samples: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random directions. In many dimensions, evenly spread ones all see the same scale, so half lean on samples."""
    directions = _unit_rows(rng.standard_normal((count, samples.shape[1]), np.float32))
    directions[::2] += 2 * _unit_rows(samples[rng.integers(len(samples), size=len(directions[::2]))])
    return _unit_rows(directions)


def _log_scales(directions: np.ndarray, samples: np.ndarray) -> np.ndarray:
    return np.log(np.abs(directions @ samples.T) + np.float32(1e-20)).mean(axis=1)


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)


def _training_patches(scans: Sequence[np.ndarray], side: int, rng: np.random.Generator) -> np.ndarray:
    """Logarithmic patches without their means, each as it is or mirrored, drawn in proportion to their contrast."""
    found = [np.empty((0, side, side), np.float32)]
    chosen = rng.permutation(len(scans))[:MOST_SCANS]
    for index in chosen:
        checkpoint()
        scan = read_scan(scans[index])
        if min(scan.values.shape) < side:
            continue
        model = model_scan(scan, "auto")
        windows = sliding_window_view(model.scale.forward(scan.values) / np.float32(model.span), (side, side))
        places = math.prod(windows.shape[:2])
        rows, columns = np.unravel_index(
            rng.choice(places, min(places, _CANDIDATES * _PATCHES // len(chosen)), replace=False), windows.shape[:2]
        )
        whole = sliding_window_view(scan.valid, (side, side))[rows, columns].all((1, 2))
        found.append(windows[rows[whole], columns[whole]])
    patches = np.concatenate(found)
    patches[::2] = patches[::2, :, ::-1]
    rows = (patches - patches.mean((1, 2), keepdims=True)).reshape(-1, side * side)
    contrast = np.ptp(rows, axis=1).astype(np.float64)
    if not contrast.any():
        return rows[:0]
    size = min(_PATCHES, int(np.count_nonzero(contrast)) // 2)
    return rows[rng.choice(len(rows), size, replace=False, p=contrast / contrast.sum())]
