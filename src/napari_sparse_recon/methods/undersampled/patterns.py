"""Sampling masks for retrospective experiments, with the zero frequency at ``shape // 2``."""

import math

import numpy as np


def radial_lines(shape: tuple[int, ...], lines: int) -> np.ndarray:
    """Evenly turned lines through the middle of the last two axes; in a volume, the same ones in every plane."""
    mask, size = np.zeros(shape[-2:], bool), max(shape[-2:])
    angles = np.pi * np.arange(lines) / lines
    directions = np.stack([np.sin(angles), np.cos(angles)])
    steps = (directions / np.abs(directions).max(0))[..., None] * np.arange(-(size // 2), size // 2 + 1) / size
    rows, columns = (
        (np.rint(step * side).astype(int) + side // 2) % side for step, side in zip(steps, mask.shape, strict=True)
    )
    mask[rows, columns] = True
    return np.broadcast_to(mask, shape)


def variable_density(shape: tuple[int, ...], fraction: float, seed: int) -> np.ndarray:
    """Random samples, whose density falls with the square of the frequency outside a fully sampled middle."""
    squared = sum(line**2 for line in np.ix_(*((np.arange(size) - size // 2) / size for size in shape)))
    rank = np.random.default_rng(seed).random(shape) * squared
    count = max(1, round(fraction * math.prod(shape)))
    return rank <= np.partition(rank.ravel(), count - 1)[count - 1]
