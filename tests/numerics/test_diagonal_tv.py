from itertools import islice

import numpy as np
import pytest
from scipy import optimize

from napari_sparse_recon.numerics.diagonal_tv import diagonal_tv, gradient, gradient_adjoint, steepness
from napari_sparse_recon.numerics.transforms import Basis


@pytest.mark.parametrize("periodic", [False, True])
def test_the_basis_diagonalises_the_differences_and_their_adjoint(periodic):
    x, y = np.random.default_rng(0).normal(size=(2, 5, 7)).astype(np.float32)
    basis = Basis(x.shape, periodic)
    np.testing.assert_allclose(gradient_adjoint(gradient(x, periodic)), basis.filter(x, basis.laplacian()), atol=1e-5)
    field = gradient(y, periodic)
    assert np.sum(gradient(x, periodic) * field) == pytest.approx(np.sum(x * gradient_adjoint(field)), rel=1e-5)


@pytest.mark.parametrize("periodic", [False, True])
def test_admm_reaches_the_objective_of_a_general_optimiser(periodic):
    rng = np.random.default_rng(0)
    data, weight = rng.normal(size=(5, 6)).astype(np.float32), rng.uniform(0.1, 0.5, (5, 6)).astype(np.float32)
    basis = Basis(data.shape, periodic)

    def objective(x):
        x = x.reshape(data.shape)
        return 0.5 * np.sum((x - data) ** 2) + np.sum(weight * np.hypot(steepness(x, periodic), 1e-5))

    spectrum = basis.forward(data)
    *_, found = islice(diagonal_tv(basis, np.ones(spectrum.shape, np.float32), spectrum, weight, 1.0, data), 300)
    assert objective(found) == pytest.approx(optimize.minimize(objective, data.ravel().astype(float)).fun, rel=1e-3)
