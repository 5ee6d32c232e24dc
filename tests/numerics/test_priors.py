import numpy as np
import pytest

from napari_sparse_recon.numerics import derivatives
from napari_sparse_recon.numerics.fourier import Fourier
from napari_sparse_recon.numerics.fused_shrinkage import FusedShrinkage
from napari_sparse_recon.numerics.shrinkage import Rule, Shrinkage

OPERATORS = {
    "gradient": derivatives.gradient,
    "hessian": derivatives.hessian,
    "laplacian": derivatives.laplacian,
    **{f"degree {n}": lambda spacing, n=n: derivatives.directional(n, spacing) for n in (1, 2, 3)},
}
every_operator = pytest.mark.parametrize("name", OPERATORS)


def random(*shape):
    return np.random.default_rng(len(shape)).normal(size=shape).astype(np.float32)


@every_operator
@pytest.mark.parametrize("shape", [(7, 9), (5, 6, 7)])
def test_adjoint_and_spectrum(name, shape):
    operator, fourier, x = OPERATORS[name]((2.5, 1, 1)[-len(shape) :]), Fourier(shape), random(1, *shape)
    field = random(*operator.forward(x).shape)
    assert np.vdot(operator.forward(x), field) == pytest.approx(np.vdot(x, operator.adjoint(field)), abs=1e-3)
    spectrum = operator.spectrum(fourier.frequencies())
    np.testing.assert_allclose(fourier.filter(x, spectrum), operator.adjoint(operator.forward(x)), atol=1e-3)
    assert spectrum.ravel()[1:].min() > 1e-5


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_steering_gives_the_directional_derivatives_of_a_polynomial(degree):
    spacing, slope = (3.0, 1.0, 1.0), np.array([0.2, 0.5, -0.3])
    ramp = sum(a * step * line for a, step, line in zip(slope, spacing, np.ogrid[-3:4, -3:4, -3:4], strict=True))
    operator = derivatives.directional(degree, spacing)
    steered = operator.steering @ operator.forward(ramp**degree)[:, 3, 3, 3]
    # Over a sphere, the mean of |cos θ|ⁿ is 1/(n + 1).
    expected = (1, 1, 2, 6)[degree] * np.linalg.norm(slope) ** degree / (degree + 1)
    assert operator.weights @ np.abs(steered) == pytest.approx(expected, rel=0.03)


@every_operator
@pytest.mark.parametrize(
    "shape", [(1, 300, 70), (1, 701, 400), (2, 9, 11), (1, 3, 37, 260), (2, 4, 5, 6), (1, 1, 9), (1, 9, 1)]
)
@pytest.mark.parametrize("step", [Shrinkage, FusedShrinkage])
def test_the_priors_step_matches_its_formula(step, name, shape):
    operator, x, local = OPERATORS[name]((1.5, 1, 1)[1 - len(shape) :]), random(*shape), np.abs(random(*shape[1:]))
    rule = Rule(threshold=0.7, slope=0.8, student=0, relaxation=1.6, gain=0.3)
    curvature = 4 * np.maximum(local, 1) ** 2  # over the penalty
    slope = curvature / (1 + curvature)

    def removed(t):
        if operator.steering is None:
            return t * np.minimum(slope, 0.7 * local / np.sqrt((t**2).sum((0, 1)) + 1e-20))
        steered = np.tensordot(operator.steering, t, 1)
        steered *= np.minimum(slope, 0.7 * local / np.sqrt((steered**2).sum(1, keepdims=True) + 1e-20))
        return np.tensordot(operator.steering.T * operator.weights, steered, 1)

    fused, state = step(x, operator, local, multipliers=True), 0
    for _ in range(2):
        t, out = 1.6 * operator.forward(x) + state, np.ones_like(x)
        state = -0.6 * t + 1.6 * removed(t)
        fused(x, out, rule)
        np.testing.assert_allclose(out, 1 + 0.3 * operator.adjoint(t - 2 * removed(t)), atol=1e-3 * np.abs(out).max())
    t, out = operator.forward(x), np.zeros_like(x)
    step(x, operator, local, multipliers=False)(x, out, rule)
    np.testing.assert_allclose(out, 0.3 * operator.adjoint(t - removed(t)), atol=2e-3)


@pytest.mark.parametrize("step", [Shrinkage, FusedShrinkage])
def test_students_prox_against_brute_force(step):
    x, threshold, corner = 2 * random(1, 1, 200), 0.4, 0.5
    operator, out = derivatives.gradient((1, 1)), np.zeros_like(x)
    step(x, operator, np.ones((), np.float32), multipliers=False)(x, out, Rule(threshold, 1, corner, 1, 1))
    u, t = np.linspace(-12, 12, 24001)[:, None], operator.forward(x)
    t[0, 0, 0] = u[((u - t[0, 0, 0]) ** 2 / 2 + threshold * corner * np.log1p((u / corner) ** 2)).argmin(0), 0]
    np.testing.assert_allclose(out, operator.adjoint(t), atol=2e-3)


def test_convolution_and_its_adjoint_with_an_asymmetric_kernel():
    from scipy import ndimage

    fourier, taps, x = Fourier((6, 7, 9)), random(3, 5, 3), random(1, 6, 7, 9)
    transfer = fourier.transfer(taps)
    np.testing.assert_allclose(fourier.filter(x, transfer)[0], ndimage.convolve(x[0], taps, mode="wrap"), atol=1e-4)
    adjoint = fourier.filter(x, transfer, adjoint=True)[0]
    np.testing.assert_allclose(adjoint, ndimage.correlate(x[0], taps, mode="wrap"), atol=1e-4)
