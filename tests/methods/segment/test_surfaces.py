import itertools

import numpy as np
import pytest

from napari_sparse_recon.methods.segment.retina.surfaces import (
    SurfaceCosts,
    lead_over_rivals,
    message_to_next_scan,
    min_marginals,
)


def random_costs(columns, surfaces, rows, seed):
    rng = np.random.default_rng(seed)
    gap, slope = rng.random((columns, surfaces - 1, 3)) / 2, rng.uniform(-1, 1, (columns - 1, surfaces))
    return SurfaceCosts(rng.random((columns, surfaces, rows)), gap, slope, np.full(surfaces, 0.15))


def all_surfaces(costs):
    """Every choice of rows, and what each costs."""
    *shape, depth = costs.cost.shape
    rows = np.array([*itertools.product(range(depth), repeat=np.prod(shape))]).reshape(-1, *shape)
    x, k = np.indices(shape)
    gaps, steps = np.diff(rows), np.diff(rows, axis=1) - costs.slope
    apart = np.where((gaps < 0) | (gaps > 2), np.inf, costs.gap[x[:, 1:], k[:, :-1], gaps.clip(0, 2)])
    terms = costs.cost[x, k, rows], apart, costs.bend * (np.sqrt(1 + 3 * steps**2) - 1)
    return rows, sum(term.sum((1, 2)) for term in terms)


def test_the_marginals_of_one_surface_are_those_of_brute_force():
    costs = random_costs(6, 1, 5, seed=0)
    rows, totals = all_surfaces(costs)
    expected = [[totals[rows[:, x, 0] == row].min() - totals.min() for row in range(5)] for x in range(6)]
    np.testing.assert_allclose(min_marginals(costs, 0)[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(3, 3, 3), (4, 2, 4)])
def test_ordered_surfaces_are_the_best_of_all(shape):
    for seed in range(5):
        costs = random_costs(*shape, seed)
        rows, totals = all_surfaces(costs)
        np.testing.assert_array_equal(min_marginals(costs, 8).argmin(-1), rows[totals.argmin()])


def test_a_rival_may_move_the_other_surfaces_too():
    costs = random_costs(1, 3, 7, seed=1)
    rows, totals = all_surfaces(costs)
    best = rows[totals.argmin()]
    expected = [totals[abs(rows[:, 0, k] - best[0, k]) > 1].min() - totals.min() for k in range(3)]
    np.testing.assert_allclose(lead_over_rivals(costs, best, 1, 1)[0], expected, atol=1e-5)


def test_an_adjacent_scan_asks_its_least_cost_for_each_row_and_no_more_than_a_break():
    marginals, tie = 3 * np.random.default_rng(0).random((2, 3, 30)) ** 0.3, np.array([0.1, 0])
    marginals -= marginals.min(-1, keepdims=True)
    apart = np.minimum(abs(np.arange(30)[:, None] - np.arange(30)), 5)
    expected = (marginals[..., None, :] + tie[:, None, None, None] * apart).min(-1)
    np.testing.assert_allclose(message_to_next_scan(marginals, tie), expected, atol=1e-6)
