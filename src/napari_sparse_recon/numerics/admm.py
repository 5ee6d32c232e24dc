"""ADMM for any pairing of a data fidelity with a prior, under an optional lower bound."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .arrays import Array, affine, copy_of, fill, filled, namespace, pointwise, portable, reciprocal
from .blur import Columns
from .conjugate_gradients import Operator, solve_linear
from .fourier import Fourier
from .jit import lean_kernel
from .parallel import in_parallel
from .priors import RELAXATION, Prior


class FourierInverse:
    """The inverse of a convolution with these `eigenvalues`, apart from some `columns` whose inverses are given."""

    def __init__(self, eigenvalues: Array, columns: Columns | None = None) -> None:
        self._gain, self._columns = reciprocal(eigenvalues, 1e-10 * eigenvalues.max()), columns

    def solve(self, spectrum: Array, other: Array) -> Array:
        """Apply it to the sum of two spectra, and put the result in the place of the first."""
        taken = self._columns.take(spectrum) + self._columns.take(other) if self._columns else None
        _scale_sum(spectrum, other, self._gain)
        if self._columns and taken is not None:
            self._columns.put_product(taken, spectrum)
        return spectrum


class DataFidelity(ABC):
    """A data term f(x), with the quadratic ½ xᵀAx − bᵀx that is its surrogate during one iteration."""

    fourier: Fourier
    normal: Operator | None = None
    """It computes Ax, if A is not diagonal in the Fourier domain."""
    rhs_spectrum: Array
    """The spectrum of the right-hand side b."""

    @abstractmethod
    def curvature(self) -> Array:
        """Return the eigenvalues of A, or of a convolution close to it."""

    def inverse(self, added: Array) -> FourierInverse:
        """Invert A plus a convolution with these eigenvalues. If there is a `normal`, that need only be close."""
        return FourierInverse(self.curvature() + added)

    def apply(self, x: Array) -> Array:
        """Return Ax."""
        return self.normal(x) if self.normal else self.fourier.filter(x, self.curvature())

    def update(self, spectrum: Array, spare: Array) -> None:  # noqa: B027
        """Renew the surrogate, given the spectrum of a new iterate and a `spare` image to work in."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return f(x)."""


class LowerBound:
    """The constraint x ≥ level, split off as w = x with the `penalty` ν and scaled multipliers d.

    The level is one number, or an image like x.
    """

    def __init__(self, level: float | Array, penalty: float, start: Array) -> None:
        self.level, self.penalty, self._state = level, penalty, np.float32(1 - RELAXATION) * start

    def tighten(self, factor: float, x: Array) -> None:
        """Raise the penalty at the iterate x, and keep the multipliers."""
        self.penalty *= factor
        _tightened(self._state, x, self.level, factor, out=self._state)

    def update(self, x: Array, out: Array) -> Array:
        """Set w ← max(x + d, level) and d ← d + x − w, and return ν(w − d) in `out`."""
        _project(x, self._state, out, self.level, self.penalty)
        return out


def admm(fidelity: DataFidelity, prior: Prior, x: Array, bound: LowerBound | None = None) -> Iterator[Array]:
    """Minimise f(x) + λφ(Dx) over x ≥ level, yielding a new array (parts, *space) for each iterate.

    The prior splits off u = Dx with the penalty ρ, and the bound w = x with the penalty ν. Each takes its prox and
    updates its own multipliers d, the fidelity offers its surrogate ½ xᵀAx − bᵀx, and their sum is minimised::

        x ← (A + ρDᵀD + νI)⁻¹ (b + ρDᵀ(u − d) + ν(w − d))

    The iterates meet the bound only in the limit.

    Bostan, EPFL thesis 6974 (2016), algorithm 5; Almeida and Figueiredo, IEEE Trans. Image Process. 22 (2013).
    """
    xp, x_step = namespace(x), None
    while True:
        nu = np.float32(bound.penalty if bound else 0)
        if x_step is None or x_step.nu != nu:
            del x_step  # before the next one takes as much memory
            x_step = _XStep(fidelity, prior, nu)
        rhs = xp.empty(x.shape, dtype=x.dtype, device=x.device)
        rhs = bound.update(x, out=rhs) if bound else fill(rhs, 0)  # ν(w − d)
        prior.update(x, add_to=rhs)  # + ρDᵀ(u − d)
        x_hat = x_step.solve(rhs, x)
        fidelity.update(x_hat, spare=rhs)
        x = fidelity.fourier.inverse(x_hat, spare=rhs)
        del rhs, x_hat
        yield x


class _XStep:
    """It solves (A + ρDᵀD + νI)x = b + rhs.

    That is one division in the Fourier domain or, where a term is not diagonal there, a few conjugate-gradient steps
    which that division preconditions.
    """

    def __init__(self, fidelity: DataFidelity, prior: Prior, nu: np.float32) -> None:
        self._fidelity, self._prior, self._fourier, self.nu = fidelity, prior, fidelity.fourier, nu
        added = prior.derivatives.spectrum(self._fourier.frequencies(), fidelity.rhs_spectrum)
        self._inverse = fidelity.inverse(affine(added, np.float32(prior.penalty), nu, out=added))
        self._is_diagonal = fidelity.normal is None and prior.is_diagonal
        self._zero = None if self._is_diagonal else namespace(added).zeros_like(fidelity.rhs_spectrum)
        self._spectrum: Array | None = None
        self._applied: Array | None = None
        """The operator times the last solution, while the operator stays the same."""

    def solve(self, rhs: Array, start: Array) -> Array:
        """Return the spectrum of x, which the next call may overwrite. So may this one the `rhs`."""
        fourier, is_constant = self._fourier, self._prior.is_diagonal
        if self._is_diagonal:
            self._spectrum = fourier.forward(rhs, spare=self._spectrum)
            return self._inverse.solve(self._spectrum, self._fidelity.rhs_spectrum)
        rhs += fourier.inverse(copy_of(self._fidelity.rhs_spectrum))
        steps = 2 if is_constant else 5  # reweighting changes the operator, so the last solution is a poorer start
        found = solve_linear(self._apply, rhs, start, self._precondition, tol=0, max_iter=steps, applied=self._applied)
        self._applied = rhs - found.residual if is_constant else None
        return fourier.forward(found.x)

    def _apply(self, x: Array) -> Array:
        return self._fidelity.apply(x) + self._prior.apply(x) + self.nu * x

    def _precondition(self, residual: Array) -> Array:
        return self._fourier.inverse(self._inverse.solve(self._fourier.forward(residual), self._zero))


@pointwise
def _tightened(state: Array, x: Array, level: float | Array, factor: float) -> Array:
    return state / factor + (1 - RELAXATION) * (1 - 1 / factor) * x.clip(level, None)


@portable
def _scale_sum(spectrum: Array, other: Array, gain: Array) -> None:
    """Set the spectrum to (spectrum + other)·gain."""
    spectrum += other
    spectrum *= gain


@_scale_sum.on_cpu
def _(spectrum: Array, other: Array, gain: Array) -> None:
    in_parallel(
        _scale_sum_kernel, spectrum.size, *(array.reshape(-1).view(np.float32) for array in (spectrum, other, gain))
    )


@portable
def _project(x: Array, state: Array, out: Array, level: float | Array, penalty: float) -> None:
    """Take the over-relaxed step of `LowerBound.update`. The `state` is d + (1 − relaxation)·w."""
    t = RELAXATION * x + state
    removed = (t - level).clip(None, 0)
    state[...] = t + RELAXATION * (removed - t)
    out[...] = penalty * (t - 2 * removed)


@_project.on_cpu
def _(x: Array, state: Array, out: Array, level: float | Array, penalty: float) -> None:
    flat = (array.ravel() for array in (x, state, out, np.asarray(level, np.float32)))
    in_parallel(_project_kernel, x.size, *flat, np.float32(penalty), np.float32(RELAXATION))


@_project.on_gpu
def _(x: Array, state: Array, out: Array, level: float | Array, penalty: float) -> None:
    from .triton_admm import project
    from .triton_launch import launch_pointwise

    levels = level if np.ndim(level) else filled((), level, x)
    launch_pointwise(project, (state, out), (x, levels), float(penalty), RELAXATION)


@lean_kernel
def _scale_sum_kernel(start: int, stop: int, spectrum: np.ndarray, target: np.ndarray, inverse: np.ndarray) -> None:
    spectrum, target, inverse = spectrum[2 * start : 2 * stop], target[2 * start : 2 * stop], inverse[start:stop]
    for i in range(inverse.size):
        spectrum[2 * i] = (spectrum[2 * i] + target[2 * i]) * inverse[i]
        spectrum[2 * i + 1] = (spectrum[2 * i + 1] + target[2 * i + 1]) * inverse[i]


@lean_kernel
def _project_kernel(
    start: int,
    stop: int,
    x: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
    levels: np.ndarray,
    penalty: np.float32,
    relaxation: np.float32,
) -> None:
    x, state, out = x[start:stop], state[start:stop], out[start:stop]
    is_even, level, levels = levels.size == 1, levels[0], levels[start:stop]
    for i in range(x.size):
        t = relaxation * x[i] + state[i]
        removed = min(t - (level if is_even else levels[i]), np.float32(0))
        state[i] = t + relaxation * (removed - t)
        out[i] = penalty * (t - removed - removed)
