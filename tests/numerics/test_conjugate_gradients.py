from itertools import islice

import numpy as np

from napari_sparse_recon.numerics.conjugate_gradients import conjugate_gradients, solve_linear


def system():
    rng = np.random.default_rng(0)
    factor, scales = rng.normal(size=(60, 20)), np.geomspace(1, 30, 20)
    return (scales[:, None] * (factor.T @ factor) * scales).astype(np.float32), rng.normal(size=20).astype(np.float32)


def test_reaches_the_direct_solution_and_stays_there():
    matrix, target = system()
    start = np.ones(20, np.float32)
    *_, last = islice(conjugate_gradients(matrix.dot, target, start), 400)
    np.testing.assert_allclose(last.x, np.linalg.solve(matrix, target), atol=1e-4)
    assert last.change == 0
    assert (start == 1).all()


def test_a_preconditioner_speeds_it_up():
    matrix, target = system()
    plain = solve_linear(matrix.dot, target, tol=0, max_iter=12)
    scaled = solve_linear(matrix.dot, target, None, lambda r: r / matrix.diagonal(), tol=0, max_iter=12)
    assert scaled.error < plain.error / 20
    np.testing.assert_allclose(scaled.residual, target - matrix @ scaled.x, atol=1e-4)


def test_a_zero_target_gives_zero():
    assert not solve_linear(system()[0].dot, np.zeros(20, np.float32), tol=1e-6, max_iter=5).x.any()
