import numpy as np
import pytest
from scipy import ndimage, optimize

import napari_sparse_recon as sr
from napari_sparse_recon.methods.oct.speckle import white_speckle
from napari_sparse_recon.methods.superres.bfgs import solve_by_bfgs
from napari_sparse_recon.methods.superres.coding import Reweighting
from napari_sparse_recon.methods.superres.dictionary import shipped_atoms
from napari_sparse_recon.methods.superres.forward import PatchGrid, ScanSampling, model_patches
from napari_sparse_recon.methods.superres.gamma import cauchy_scale
from napari_sparse_recon.methods.superres.priors import PRIORS
from napari_sparse_recon.numerics.slope_fields import AlongSlopes
from napari_sparse_recon.samples.retina import coarse_retina
from tests.contract import difference

RNG = np.random.default_rng(0)
OPERATOR = (RNG.normal(size=(6, 20)) / 3).astype(np.float32)
TARGETS, GAINS = 2 * RNG.normal(size=(6, 5)).astype(np.float32), RNG.uniform(0.3, 1, 5).astype(np.float32)
PENALTIES = {
    "cauchy": lambda b: np.log1p(b**2),
    "l1": abs,
    "mcp": lambda b: np.where(abs(b) < 25, abs(b) - b**2 / 50, 12.5),
}


def objective(b, patch, prior="cauchy"):
    return np.sum((TARGETS[:, patch] - GAINS[patch] * OPERATOR @ b) ** 2) / 2 + 0.5 * PENALTIES[prior](b).sum()


@pytest.mark.parametrize("prior", PRIORS)
def test_reweighting_ends_where_scipy_finds_nothing_better(prior):
    solver, coefficients = Reweighting(OPERATOR, PRIORS[prior], 0.5), None
    for _ in range(200):
        coefficients = solver.improve(TARGETS, GAINS, coefficients)
    for patch, b in enumerate(coefficients.T[:2].astype(float)):
        # Split into its positive and negative parts, the problem has no corners.
        polished = optimize.minimize(
            lambda parts: objective(parts[:20] - parts[20:], patch, prior),
            np.r_[np.maximum(b, 0), np.maximum(-b, 0)],
            bounds=[(0, None)] * 40,
        )
        assert objective(b, patch, prior) < polished.fun * (1.0001 if prior == "cauchy" else 1.05)


@pytest.mark.parametrize(("normalised", "cautious"), [(False, False), (True, False), (False, True)])
def test_bfgs_matches_scipy(normalised, cautious):
    found = solve_by_bfgs(OPERATOR, TARGETS, GAINS, 0.5, np.zeros((20, 5)), np.full(5, normalised), cautious)
    for patch, b in enumerate(found.T):
        assert objective(b, patch) == pytest.approx(optimize.minimize(objective, np.zeros(20), (patch,)).fun, rel=0.01)


def test_all_solvers_reach_the_same_objective():
    scan, reached = coarse_retina().image.data[20:50, 20:36], {}
    for solver in ("batched", "nnc-bfgs", "cautious-bfgs"):
        values = []
        result = sr.super_resolve(
            scan,
            factor=4,
            method="cauchy-published",
            solver=solver,
            tol=1e-3,
            max_iter=200,
            callback=lambda iterate: iterate.objective and values.append(iterate.objective()),
        )
        assert result.converged
        assert (np.diff(values) < 1e-5 * values[0]).all()
        reached[solver] = values[-1], result.data
    for value, image in reached.values():
        # The objective is not convex, so they end in different minima of nearly the same depth.
        assert value == pytest.approx(reached["batched"][0], rel=0.03)
        assert difference(image, reached["batched"][1]) < 0.01


def test_gamma_is_the_maximum_likelihood_scale():
    values = (3 * RNG.standard_cauchy((20, 20))).astype(np.float32)
    window = values[6:15, 3:12].astype(float)
    best = optimize.minimize_scalar(lambda g: -np.log(g / (g**2 + window**2)).sum(), bounds=(1e-3, 100))
    assert cauchy_scale(values)[10, 7] == pytest.approx(best.x, rel=0.01)
    values[:, 3:] = 0
    assert (cauchy_scale(values)[:, 6:] < 0.05).all()


@pytest.mark.parametrize("factors", [(4, 4), (3, 1), (2, 3)])
def test_patches_are_joined_by_their_median(factors):
    grid, shape = PatchGrid(16, factors), (7, 9)
    counts = grid.counts(shape)
    patches = RNG.normal(size=(*grid.fine, *counts)).astype(np.float32)
    steps = np.multiply(grid.stride, factors)
    stack = np.full((*counts, 80, 80), np.nan)
    for i, j in np.ndindex(counts):
        stack[i, j, i * steps[0] :, j * steps[1] :][: grid.fine[0], : grid.fine[1]] = patches[:, :, i, j]
    top, left = grid.fine - steps
    expected = np.nanmedian(stack[..., top:, left:][..., : 7 * factors[0], : 9 * factors[1]], axis=(0, 1))
    np.testing.assert_allclose(grid.join(patches.reshape(-1, np.prod(counts)), shape), expected, atol=1e-6)


def test_the_operator_blurs_bins_and_whitens():
    model = model_patches(shipped_atoms(), ScanSampling((2, 4), (0.5, 0.25), skipped=False), white_speckle(1))
    a = RNG.normal(size=600)
    fine = (model.atoms @ a).reshape(16, 16) + 7
    coarse = ndimage.gaussian_filter(fine, 1, truncate=3).reshape(8, 2, 4, 4).mean((1, 3))
    np.testing.assert_allclose(model.measure @ coarse.ravel(), model.operator @ a, atol=1e-3)
    np.testing.assert_allclose(model.measure @ model.measure.T, np.eye(31), atol=1e-4)


@pytest.mark.parametrize(("factor", "kept"), [(3, [1]), (4, [1, 2])])
def test_skipping_takes_the_middle_of_each_block_and_has_an_adjoint(factor, kept):
    fine, coarse = RNG.random((8, 5 * factor), np.float32), RNG.random((4, 5), np.float32)
    expected = fine.reshape(4, 2, 5, factor)[..., kept].mean((1, 3))
    np.testing.assert_allclose(ScanSampling((2, factor), (0, 0), skipped=True)(fine), expected, rtol=1e-5)
    sampling = ScanSampling((2, factor), (0.4, 0.3), skipped=True)
    np.testing.assert_allclose(ScanSampling((2, factor), (0, 0), True)(sampling.enlarge(coarse)), coarse, atol=1e-3)
    assert np.vdot(sampling(fine), coarse) == pytest.approx(np.vdot(fine, sampling.adjoint(coarse)), rel=1e-5)


def test_the_covariance_along_slopes_fades_along_its_curve_and_is_symmetric():
    point = np.zeros((130, 130), np.float32)
    point[90, 90] = 1
    spread, steps = AlongSlopes(np.ones(point.shape), 10)(point), np.arange(-8, 25)
    np.testing.assert_allclose(spread[90 + steps, 90 + steps], np.exp(-abs(steps) / 10), rtol=1e-3)
    along = AlongSlopes(RNG.uniform(-1, 1, (20, 30)), 10)
    first, second = RNG.normal(size=(2, 20, 30))
    assert np.vdot(along(first), second) == pytest.approx(np.vdot(first, along(second)), rel=1e-4)
