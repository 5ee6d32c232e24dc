"""Unwrapping along a minimum spanning tree, which crosses the smallest steps first and so the doubtful ones never.

scikit-image's unwrapping is of this kind too, but gives different results for the same call. Values are in encoding
limits, so that a turn is 2.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def turns_along_tree(values: np.ndarray) -> np.ndarray:
    """Return the turns that make `values` continuous. NaN marks a gap, and each connected part is turned least."""
    known = ~np.isnan(values)
    samples, root = values[known], int(known.sum())
    tree = _smoothest_tree(known, samples)
    count, parts = csgraph.connected_components(tree, directed=False)
    # One more node, joined to a sample of each part, makes the forest a single tree.
    firsts = np.unique(parts, return_index=True)[1]
    ends = np.append(tree.row, np.full(count, root)), np.append(tree.col, firsts)
    rooted = sparse.csr_array((np.ones(len(ends[0])), ends), (root + 1, root + 1))
    parents = csgraph.breadth_first_order(rooted, root, directed=False)[1][:root]
    parents[firsts] = firsts
    turns = -np.rint((samples - samples[parents]) / 2)
    while np.any(parents != (grandparents := parents[parents])):  # each pass doubles the length of path that is summed
        turns, parents = turns + turns[parents], grandparents
    turns -= np.rint(np.bincount(parts, turns) / np.bincount(parts))[parts]
    found = np.zeros(values.shape, np.int16)
    found[known] = turns
    return found


def _smoothest_tree(known: np.ndarray, samples: np.ndarray) -> sparse.coo_array:
    """Return the minimum spanning forest of the `known` samples, where a link costs its wrapped step."""
    numbers = np.full(known.shape, -1, np.int32)
    numbers[known] = np.arange(len(samples))
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(known.ndim)]
    links = np.concatenate([np.stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines], 1)
    first, second = links[:, (links >= 0).all(0)]
    steps = np.abs((samples[first] - samples[second] + 1) % 2 - 1)
    costs = sparse.csr_array((1.0 + steps, (first, second)), (len(samples),) * 2)  # SciPy takes 0 for no link
    return sparse.coo_array(csgraph.minimum_spanning_tree(costs, overwrite=True))
