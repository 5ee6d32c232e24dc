"""The priors that deconvolution, MRI and CT share: their settings, and how each is handed to the solver."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar, Literal, NamedTuple

from ..core.settings import Limits, WeightedSettings, setting
from ..numerics import derivatives
from ..numerics.admm import DataFidelity, LowerBound, admm
from ..numerics.arrays import Array
from ..numerics.derivatives import Derivatives
from ..numerics.priors import AdditivePrior, MultiplicativePrior, Potential, Prior, SplitPrior
from ..numerics.reductions import relative_change

PRIORS = ("hdtv", "tv", "huber", "student-t", "tikhonov")
SecondDegree = Literal["directional", "hessian", "laplacian"]
HuberForm = Literal["additive", "multiplicative"]

# The automatic corner of each potential, as a share of the typical derivative.
_CORNERS = {"hdtv": 0.1, "huber": 0.5, "student-t": 1.0}
# More partial derivatives than this (degree 3 in a volume) get no multipliers, which would take too much memory.
_MOST_MULTIPLIERS = 6
_SETTLING_ITERATIONS = 5
_TV_START, _PER_PENALTY, _PER_CORNER = 30, 200, 10
"""Iterations: of the TV that Student's t starts from, and of each stage of the two continuations."""
_NEAR_CORNER = 1.5
"""A corner within this factor of the final one gets no stage of its own."""
_GRADIENT_COPIES = 11
"""Of the image, which the conjugate gradients of the multiplicative form hold."""


class PriorSettings(WeightedSettings):
    limits: ClassVar[Limits] = {"corner": (1e-9, 1e9)}

    degree: int = setting(2, "Degree of the derivatives: 1, 2 or 3.", when={"method": ("hdtv",)}, ge=1, le=3)
    operator: SecondDegree = setting(
        "directional",
        "At degree 2: the mean over directional derivatives, the Frobenius norm of the Hessian, or the Laplacian.",
        when={"method": ("hdtv",)},
    )
    form: HuberForm = setting(
        "additive",
        "The half-quadratic form. Both reach the same image, and additive is much faster.",
        when={"method": ("huber",)},
    )
    corner: float | None = setting(
        None,
        "Derivatives below this many noise levels are smoothed quadratically, and larger ones are kept as edges.",
        when={"method": tuple(_CORNERS)},
        gt=0,
    )

    def derivatives(self, spacing: Sequence[float]) -> Derivatives:
        if self.method != "hdtv":
            return derivatives.gradient(spacing)
        if self.degree != 2 or self.operator == "directional":
            return derivatives.directional(self.degree, spacing)
        return derivatives.hessian(spacing) if self.operator == "hessian" else derivatives.laplacian(spacing)

    def automatic_corner(self, typical: float) -> float | None:
        return _CORNERS[self.method] * typical if self.method in _CORNERS else None

    def is_split(self, ndim: int) -> bool:
        """Whether the prior has multipliers of its own."""
        fields = len(self.derivatives((1.0,) * ndim).stencils)
        return self.method in ("hdtv", "tv", "student-t") and fields <= _MOST_MULTIPLIERS

    def copies(self, ndim: int) -> float:
        """How many copies of the image the prior holds at its peak."""
        fields = len(self.derivatives((1.0,) * ndim).stencils)
        if self.method == "huber" and self.form == "multiplicative":
            return 2 * fields + _GRADIENT_COPIES
        return 1 + (fields / 2 if self.is_split(ndim) else 0)


class ContinuationStage(NamedTuple):
    prior: Prior
    iterations: int | None = None
    may_stop: bool = True


@dataclass(frozen=True, eq=False)
class RegularizedIterate:
    x: Array
    change: float
    objective: Callable[[], float]
    settled: bool
    """Whether a small change now means convergence."""


@dataclass(frozen=True, eq=False)
class Regularizer:
    """A prior with everything decided, for an image in units of the noise level."""

    settings: PriorSettings
    derivatives: Derivatives
    typical: float
    """The magnitude of a typical derivative, which sets the pace of the solver but not its result."""
    local: Callable[[], Array] | None = None
    """Makes the factors on the weight at each pixel, so that they need not be held twice."""
    penalty_scale: float = 1.0
    """A factor on the penalty."""

    @property
    def penalty(self) -> float:
        weight = self.settings.effective_weight
        return weight if self.settings.method == "tikhonov" else self.penalty_scale * weight / self.typical

    def minimize(
        self, fidelity: DataFidelity, x: Array, bound: LowerBound | None, shown: Callable[[Array], Array] = lambda x: x
    ) -> Iterator[RegularizedIterate]:
        """Iterate from x. The change is that of the part that is `shown`."""
        before = shown(x)
        for prior, iterations, may_stop in self._stages():
            for count, new in enumerate(islice(admm(fidelity, prior, x, bound), iterations), 1):
                x, now = new, shown(new)
                change, before = relative_change(now, before), now
                settled = may_stop and count >= _SETTLING_ITERATIONS
                yield RegularizedIterate(x, change, lambda: fidelity.value(x) + prior.value(x), settled)

    def _stages(self) -> Iterator[ContinuationStage]:
        settings, operator, local = self.settings, self.derivatives, self.local
        weight, corner, penalty = settings.effective_weight, settings.corner or 0.0, self.penalty
        if settings.method == "tikhonov":
            yield ContinuationStage(AdditivePrior(operator, Potential.quadratic(weight), local))
        elif settings.method == "tv":
            yield ContinuationStage(SplitPrior(operator, Potential(weight), penalty, local))
        elif settings.method == "student-t":
            # It is not convex, so it starts from the TV solution.
            yield ContinuationStage(SplitPrior(operator, Potential(weight), penalty, local), _TV_START, may_stop=False)
            yield ContinuationStage(
                SplitPrior(operator, Potential(weight, corner, student=True), 2 * weight / corner, local)
            )
        elif settings.method == "huber":
            form = AdditivePrior if settings.form == "additive" else MultiplicativePrior
            yield ContinuationStage(form(operator, Potential(weight, corner), local))
        elif settings.is_split(operator.stencils.ndim - 1):
            # Averaging the directions' shrinkages leaves a small bias, which a long run removes by continuation.
            for _ in range(0 if operator.steering is None else 3):
                yield ContinuationStage(SplitPrior(operator, Potential(weight, corner), penalty, local), _PER_PENALTY)
                penalty *= 3 / self.penalty_scale ** (1 / 3)
            yield ContinuationStage(SplitPrior(operator, Potential(weight, corner), penalty, local))
        else:
            rounder = self.typical
            while rounder > _NEAR_CORNER * corner:
                yield ContinuationStage(
                    AdditivePrior(operator, Potential(weight, rounder), local), _PER_CORNER, may_stop=False
                )
                rounder /= 2
            yield ContinuationStage(AdditivePrior(operator, Potential(weight, corner), local))
