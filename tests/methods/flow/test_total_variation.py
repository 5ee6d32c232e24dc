import numpy as np
import pytest

import napari_sparse_recon as sr
from napari_sparse_recon.methods.flow.lattice import BLOCK
from napari_sparse_recon.methods.flow.total_variation import NUCLEAR, SPECTRAL, WORKSPACE, project
from tests.methods.flow.fields import error, noisy, stencil


def awkward_matrices(size):
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.normal(size=(2, BLOCK, size, size)))[0]
    values = rng.choice([0, 0, 1e-4, 0.3, 1, 1, 2, 2, 2.0001, 9], (BLOCK, size))
    matrices = left * values[:, None] @ right
    matrices[:4] = np.zeros((size, size)), 3 * np.eye(size), np.full((size, size), 2), np.eye(size)[::-1]
    return matrices


def onto_simplex(values):
    low, high = np.zeros((len(values), 1)), values.max(1, keepdims=True)
    for _ in range(50):
        middle = (low + high) / 2
        over = np.maximum(values - middle, 0).sum(1, keepdims=True) > 1
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    return np.maximum(values - high, 0)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize(
    ("norm", "shrink"), [(NUCLEAR, lambda values: np.minimum(values, 1)), (SPECTRAL, onto_simplex)]
)
def test_projection_agrees_with_an_svd_for_repeated_and_zero_singular_values(size, norm, shrink):
    matrices, work = awkward_matrices(size), np.zeros(WORKSPACE, np.float32)
    block = work[: 9 * BLOCK].reshape(3, 3, BLOCK)[-size:, -size:]
    block[...] = matrices.transpose(1, 2, 0)
    project(work, norm, size, np.float32(0))
    left, values, right = np.linalg.svd(matrices)
    np.testing.assert_allclose(block.transpose(2, 0, 1), left * shrink(values)[:, None] @ right, atol=1e-4)


PENALTIES = {
    "tvn": lambda j: np.linalg.svd(j, compute_uv=False).sum(),
    "vtv": lambda j: np.sqrt((j**2).sum((1, 2))).sum(),
    "spectral-tv": lambda j: np.linalg.svd(j, compute_uv=False)[:, 0].sum(),
    "separable-tv": lambda j: np.sqrt((j**2).sum(2)).sum(),
    "curl-div": lambda j: (
        np.sqrt((np.triu(j - j.mT) ** 2).sum((1, 2))).sum() + 2 * np.abs(np.einsum("nii->n", j)).sum()
    ),
}


def jacobian(field, inside, spacing, periodic, backward_diagonal):
    """(point, component, axis)."""
    slopes = np.zeros((inside.size, len(field), inside.ndim))
    for axis, unit in enumerate(np.eye(inside.ndim, dtype=int)):
        for component, values in enumerate(field):
            first = -unit * (backward_diagonal and component == axis)
            difference = stencil(inside, [(first + unit, 1), (first, -1)], periodic)
            slopes[:, component, axis] = difference @ values.ravel() / spacing[axis]
    return slopes


@pytest.mark.parametrize("method", PENALTIES)
@pytest.mark.parametrize(("spacing", "boundary"), [((1, 1.5), "periodic"), ((2, 1, 1.3), "open")])
def test_duality_gap_closes(method, spacing, boundary):
    """u = y − τJᵀξ for a feasible ξ, so the dual's value is ½‖y‖² − ½‖u‖²."""
    rng, shape = np.random.default_rng(1), (5, 6, 7)[-len(spacing) :]
    inside = rng.random(shape) > 0.15
    data, objectives = rng.normal(size=(len(shape), *shape)) * inside, []
    options = {"mask": inside, "spacing": spacing, "boundary": boundary, "outliers": "keep", "divergence_weight": 2}
    tau = 0.2 * np.sqrt(data[:, inside].var(1).mean())

    def gap(iterations):
        def record(step):
            objectives.extend([step.objective()] if step.iteration == iterations else [])

        field = sr.denoise_flow(
            data, method=method, weight=0.2, max_iter=iterations, tol=0, callback=record, **options
        ).data
        slopes = jacobian(field, inside, spacing, boundary == "periodic", method == "curl-div")
        primal = np.sum((field - data) ** 2) / 2 + tau * PENALTIES[method](slopes)
        assert objectives[-1] == pytest.approx(primal, rel=1e-4)
        return (primal - np.sum(data**2 - field**2) / 2) / primal

    assert gap(1) > 3e-3
    assert abs(gap(600)) < 2e-4


def test_duality_gap_closes_along_time():
    data = np.random.default_rng(2).normal(size=(2, 4, 5, 6))
    options = {"axes": "CTYX", "along_time": True, "time_weight": 0.7, "outliers": "keep", "max_iter": 600, "tol": 0}
    field = sr.denoise_flow(data, method="vtv", weight=0.2, **options).data
    space = sum(np.diff(field, axis=axis, append=field.take([-1], axis)) ** 2 for axis in (2, 3))
    penalty = np.sqrt(space.sum(0)).sum() + 0.7 * np.linalg.norm(np.diff(field, axis=1), axis=0).sum()
    primal = np.sum((field - data) ** 2) / 2 + 0.2 * np.sqrt(data.var((1, 2, 3)).mean()) * penalty
    assert primal == pytest.approx(np.sum(data**2 - field**2) / 2, rel=2e-4)


@pytest.mark.parametrize("method", ["tvn", "curl-div"])
def test_automatic_weight_is_near_the_best_for_a_shear_layer(method):
    y, x = np.indices((48, 48))
    truth = np.stack([np.full(y.shape, 0.5), np.ones(y.shape)]) * (np.abs(y - 0.5 * x - 12) < 8)
    errors = [error(sr.denoise_flow(noisy(truth, 0.15), method=method, strength=s).data, truth) for s in (1, 0.5, 2)]
    assert errors[0] < min(*errors[1:], 0.08)
