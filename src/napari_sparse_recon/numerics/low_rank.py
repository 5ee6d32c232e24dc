"""Firm thresholding, of numbers and of a matrix's singular values.

It is the proximal map of λ·φ, where φ(x) = |x| − ax²/2 up to |x| = 1/a and is constant beyond. `nonconvexity` is aλ:
0 gives soft thresholding, and towards 1 it becomes hard. Parekh and Selesnick, IEEE Signal Process. Lett. 23 (2016).
"""

import numpy as np

from .parallel import checkpoint


def firm(values: np.ndarray, threshold: float, nonconvexity: float) -> np.ndarray:
    size = np.abs(values)
    return np.sign(values) * np.minimum(size, np.maximum(size - threshold, 0) / (1 - nonconvexity))


def firm_penalty(values: np.ndarray, threshold: float, nonconvexity: float) -> float:
    """Return λ·Σφ(values)."""
    size = np.minimum(np.abs(values), threshold / nonconvexity if nonconvexity else np.inf)
    return float(np.sum(threshold * size - nonconvexity * size**2 / 2))


def shrink_singular_values(matrix: np.ndarray, threshold: float, nonconvexity: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix with its singular values firmly thresholded, and those that remain.

    The eigenvectors of the smaller Gram matrix stand in for an SVD. That squares the condition number, so float32
    serves only where the threshold is above a thousandth of the largest singular value.
    """
    if matrix.shape[0] < matrix.shape[1]:
        shrunk, remaining = shrink_singular_values(matrix.T, threshold, nonconvexity)
        return shrunk.T, remaining
    gram = matrix.T @ matrix
    checkpoint()
    squares, vectors = np.linalg.eigh(gram)
    checkpoint()
    kept = squares > threshold**2
    singular, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    remaining = firm(singular, threshold, nonconvexity)
    return (matrix @ vectors * (remaining / singular)) @ vectors.T, remaining
