"""One solver for every pairing of a data term with a prior."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .arrays import Array, affine, copy_of, fill, namespace, pointwise, portable, reciprocal
from .blur import Columns
from .conjugate_gradients import Operator, solve_linear
from .fourier import Fourier
from .jit import lean_kernel
from .parallel import in_parallel
from .priors import RELAXATION, Prior

_INNER_ITERATIONS = 2
_REWEIGHTED_ITERATIONS = 5


class Inverse:
    """Of an operator with these `eigenvalues` at each frequency, apart from some `columns` whose inverses are given."""

    def __init__(self, eigenvalues: Array, columns: Columns | None = None) -> None:
        self._gain, self._columns = reciprocal(eigenvalues, 1e-10 * eigenvalues.max()), columns

    def of_sum(self, spectrum: Array, other: Array) -> Array:
        """Applied to the sum of two spectra, in the place of the first."""
        taken = self._columns.take(spectrum) + self._columns.take(other) if self._columns else None
        _scale_sum(spectrum, other, self._gain)
        if self._columns and taken is not None:
            self._columns.put_product(taken, spectrum)
        return spectrum


class Fit(ABC):
    """A data term, or the quadratic ½ xᵀAx − bᵀx that stands in for it during one iteration."""

    fourier: Fourier
    normal: Operator | None = None
    """Computes Ax, if A is not diagonal in the Fourier domain."""
    target: Array
    """The spectrum of b."""

    @abstractmethod
    def curvature(self) -> Array:
        """The eigenvalues of A, or of a convolution close to it."""

    def inverse(self, added: Array) -> Inverse:
        """Of A plus a convolution with these eigenvalues. If there is a `normal`, it need only be close."""
        return Inverse(self.curvature() + added)

    def apply(self, x: Array) -> Array:
        """Ax."""
        return self.normal(x) if self.normal else self.fourier.filter(x, self.curvature())

    def observe(self, spectrum: Array, spare: Array) -> None:  # noqa: B027
        """Renew the stand-in, given the spectrum of a new iterate and a `spare` image to work in."""

    @abstractmethod
    def value(self, x: Array) -> float: ...


class Floor:
    """The constraint x ≥ level, split off with multipliers of its own."""

    def __init__(self, level: float, penalty: float, start: Array) -> None:
        self.level, self.penalty, self._state = level, penalty, np.float32(1 - RELAXATION) * start

    def tighten(self, factor: float, x: Array) -> None:
        """Raise the penalty at the iterate x, and keep the multipliers."""
        self.penalty *= factor
        _tightened(self._state, x, self.level, factor, out=self._state)

    def pull(self, x: Array, out: Array) -> None:
        _floor_step(x, self._state, out, self.level, self.penalty)


def admm(fit: Fit, prior: Prior, x: Array, floor: Floor | None = None) -> Iterator[Array]:
    """Minimise fit(x) + prior(x) over x ≥ floor, yielding a new array (parts, *space) for each iterate.

    Each term updates its own split variable and multipliers, and so offers a quadratic. Their sum is minimised::

        x ← (A_fit + A_prior + νI)⁻¹ (b_fit + b_prior + b_floor)

    by one division in the Fourier domain or, where a term is not diagonal there, by a few conjugate-gradient steps
    which that division preconditions. The iterates meet the floor only in the limit.

    Bostan, EPFL thesis 6974 (2016), algorithm 5; Almeida and Figueiredo, IEEE Trans. Image Process. 22 (2013).
    """
    fourier, ridge = fit.fourier, np.float32(floor.penalty if floor else 0)
    inverse, solve = _solvers(fit, prior, ridge)
    spectrum = None
    while True:
        if floor and np.float32(floor.penalty) != ridge:
            del inverse, solve
            inverse, solve = _solvers(fit, prior, ridge := np.float32(floor.penalty))
        pull = namespace(x).empty(x.shape, dtype=x.dtype, device=x.device)
        if floor:
            floor.pull(x, pull)
        else:
            fill(pull, 0)
        prior.pull(x, pull)
        spectrum = solve(pull, x) if solve else inverse.of_sum(fourier.forward(pull, spare=spectrum), fit.target)
        fit.observe(spectrum, spare=pull)
        x = fourier.inverse(spectrum, spare=pull)
        del pull
        yield x


def _solvers(fit: Fit, prior: Prior, ridge: np.float32) -> tuple[Inverse, "_InnerSolver | None"]:
    added = prior.derivatives.spectrum(fit.fourier.frequencies(), fit.target)
    inverse = fit.inverse(affine(added, np.float32(prior.penalty), ridge, out=added))
    return inverse, None if fit.normal is None and prior.is_diagonal else _InnerSolver(fit, prior, ridge, inverse)


class _InnerSolver:
    def __init__(self, fit: Fit, prior: Prior, ridge: np.float32, inverse: Inverse) -> None:
        self._fit, self._prior, self._ridge, self._inverse = fit, prior, ridge, inverse
        self._nothing = namespace(fit.target).zeros_like(fit.target)
        self._applied: Array | None = None

    def __call__(self, pull: Array, x: Array) -> Array:
        """The spectrum of the next iterate."""
        fourier, constant = self._fit.fourier, self._prior.is_diagonal
        pull += fourier.inverse(copy_of(self._fit.target))
        steps = _INNER_ITERATIONS if constant else _REWEIGHTED_ITERATIONS
        estimate = solve_linear(self._apply, pull, x, self._precondition, tol=0, max_iter=steps, applied=self._applied)
        self._applied = pull - estimate.residual if constant else None
        return fourier.forward(estimate.x)

    def _apply(self, x: Array) -> Array:
        return self._fit.apply(x) + self._prior.apply(x) + self._ridge * x

    def _precondition(self, residual: Array) -> Array:
        fourier = self._fit.fourier
        return fourier.inverse(self._inverse.of_sum(fourier.forward(residual), self._nothing))


@pointwise
def _tightened(state: Array, x: Array, level: float, factor: float) -> Array:
    return state / factor + (1 - RELAXATION) * (1 - 1 / factor) * x.clip(level, None)


@portable
def _scale_sum(spectrum: Array, other: Array, gain: Array) -> None:
    """Set the spectrum to (spectrum + other)·gain."""
    spectrum += other
    spectrum *= gain


@_scale_sum.on_cpu
def _(spectrum: Array, other: Array, gain: Array) -> None:
    in_parallel(_divide, spectrum.size, *(array.reshape(-1).view(np.float32) for array in (spectrum, other, gain)))


@portable
def _floor_step(x: Array, state: Array, out: Array, level: float, penalty: float) -> None:
    """Project x plus its multipliers onto the floor, update those in `state`, and set `out` to the floor's b."""
    t = RELAXATION * x + state
    removed = (t - level).clip(None, 0)
    state[...] = t + RELAXATION * (removed - t)
    out[...] = penalty * (t - 2 * removed)


@_floor_step.on_cpu
def _(x: Array, state: Array, out: Array, level: float, penalty: float) -> None:
    in_parallel(_reflect, x.size, x.ravel(), state.ravel(), out.ravel(), *map(np.float32, (level, penalty, RELAXATION)))


@lean_kernel
def _divide(start: int, stop: int, spectrum: np.ndarray, target: np.ndarray, inverse: np.ndarray) -> None:
    spectrum, target, inverse = spectrum[2 * start : 2 * stop], target[2 * start : 2 * stop], inverse[start:stop]
    for i in range(inverse.size):
        spectrum[2 * i] = (spectrum[2 * i] + target[2 * i]) * inverse[i]
        spectrum[2 * i + 1] = (spectrum[2 * i + 1] + target[2 * i + 1]) * inverse[i]


@lean_kernel
def _reflect(
    start: int,
    stop: int,
    x: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
    level: np.float32,
    penalty: np.float32,
    relaxation: np.float32,
) -> None:
    x, state, out = x[start:stop], state[start:stop], out[start:stop]
    for i in range(x.size):
        t = relaxation * x[i] + state[i]
        removed = min(t - level, np.float32(0))
        state[i] = t + relaxation * (removed - t)
        out[i] = penalty * (t - removed - removed)
