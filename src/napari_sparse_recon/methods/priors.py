"""The priors λ·Σ φ(Dx) that deconvolution, MRI and CT share: their settings, and how each is handed to ADMM.

D is the gradient, or for hdtv the derivatives of a higher degree. The potential φ is the magnitude for tv, the square
for tikhonov, and for the others quadratic below a corner and linear or logarithmic above it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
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


@dataclass(frozen=True)
class PriorParameters:
    """These shape the potentials, and the continuation by which some are reached. All are empirical."""

    corner_over_typical_derivative: dict[str, float] = field(
        default_factory=lambda: {"hdtv": 0.1, "huber": 0.5, "student-t": 1.0}
    )
    """This gives each potential's automatic corner. Lower keeps fainter edges sharp, and makes smooth slopes blocky."""
    max_split_derivatives: int = 6
    """More partial derivatives, as of degree 3 in a volume, get no multipliers. Those converge faster, but take
    memory."""
    settling_iterations: int = 5
    """A stage may not stop sooner, because its first steps are small while the multipliers build up."""
    student_tv_iterations: int = 30
    """Student's t starts from so many iterations of TV. Fewer are faster, and may end in a poorer local minimum."""
    opening_penalty_factor: float = 1 / 20
    """Split hdtv may open with so much of its penalty, under which it sharpens many times faster. Lower sharpens sooner
    still, and lets in more noise for the full penalty to smooth away."""
    opening_tol: float = 1.2e-2
    """The opening ends at this relative change in an iteration. Lower ends sharper, and later."""
    opening_iterations: int = 20
    """It ends after so many in any case, since in a very dim image the iterates only swing about."""
    iterations_per_penalty: int = 200
    """Split hdtv raises its penalty after so many. Sooner removes its small bias earlier, and slows convergence."""
    iterations_per_corner: int = 10
    """Without multipliers, hdtv halves its corner after so many. Fewer leave each stage less converged."""
    min_stage_corner_ratio: float = 1.5
    """A corner within this factor of the final one gets no stage of its own."""


PRIOR_PARAMETERS = PriorParameters()


SecondDegree = Literal["directional", "hessian", "laplacian"]
HuberForm = Literal["additive", "multiplicative"]


class PriorSettings(WeightedSettings):
    """These are the settings of every method that offers the shared priors."""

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
        when={"method": tuple(PRIOR_PARAMETERS.corner_over_typical_derivative)},
        gt=0,
    )

    def derivatives(self, spacing: Sequence[float]) -> Derivatives:
        """Return the operator D, for voxels with these sides."""
        if self.method != "hdtv":
            return derivatives.gradient(spacing)
        if self.degree != 2 or self.operator == "directional":
            return derivatives.directional(self.degree, spacing)
        return derivatives.hessian(spacing) if self.operator == "hessian" else derivatives.laplacian(spacing)

    def automatic_corner(self, typical: float) -> float | None:
        """Return the corner for derivatives of this `typical` size, or None if the potential has none."""
        return (
            PRIOR_PARAMETERS.corner_over_typical_derivative[self.method] * typical
            if self.method in PRIOR_PARAMETERS.corner_over_typical_derivative
            else None
        )

    def is_split(self, ndim: int) -> bool:
        """Tell whether ADMM splits the prior off with its own multipliers. If not, it takes a half-quadratic form."""
        fields = len(self.derivatives((1.0,) * ndim).stencils)
        return self.method in ("hdtv", "tv", "student-t") and fields <= PRIOR_PARAMETERS.max_split_derivatives

    def copies(self, ndim: int) -> float:
        """Return how many copies of the image the prior holds at its peak."""
        fields = len(self.derivatives((1.0,) * ndim).stencils)
        if self.method == "huber" and self.form == "multiplicative":
            # Its conjugate gradients hold 11 copies.
            return 2 * fields + 11
        return 1 + (fields / 2 if self.is_split(ndim) else 0)


class ContinuationStage(NamedTuple):
    """It is one prior of a sequence that ends in the wanted one, and runs for so many `iterations` or to the end."""

    prior: Prior
    iterations: int | None = None
    may_stop: bool = True
    tol: float = 0.0
    """It ends sooner if an iteration changes the result by less than this."""


@dataclass(frozen=True, eq=False)
class RegularizedIterate:
    """It holds an iterate x, its relative change, and a function that computes its objective."""

    x: Array
    change: float
    objective: Callable[[], float]
    settled: bool
    """It tells whether a small change now means convergence."""


@dataclass(frozen=True, eq=False)
class Regularizer:
    """It is a prior with everything decided, for an image in units of the noise level."""

    settings: PriorSettings
    derivatives: Derivatives
    typical: float
    """This is the magnitude of a typical derivative, which sets the speed of the solver but not its result."""
    local: Callable[[], Array] | None = None
    """It makes the factors on the weight at each pixel, so that they need not be held twice."""
    penalty_scale: float = 1.0
    """The penalty is multiplied by this."""
    has_opening: bool = False
    """Whether split hdtv first takes long steps under a low penalty, which suits a blur that it has to undo."""

    @property
    def penalty(self) -> float:
        """Return ADMM's penalty ρ on the split u = Dx."""
        weight = self.settings.effective_weight
        return weight if self.settings.method == "tikhonov" else self.penalty_scale * weight / self.typical

    def minimize(
        self, fidelity: DataFidelity, x: Array, bound: LowerBound | None, shown: Callable[[Array], Array] = lambda x: x
    ) -> Iterator[RegularizedIterate]:
        """Yield the iterates of ADMM from x, through every stage. The change is that of the part that is `shown`."""
        before = shown(x)
        for prior, iterations, may_stop, tol in self._stages():
            for count, new in enumerate(islice(admm(fidelity, prior, x, bound), iterations), 1):
                x, now = new, shown(new)
                change, before = relative_change(now, before), now
                settled = count >= PRIOR_PARAMETERS.settling_iterations
                yield RegularizedIterate(x, change, lambda: fidelity.value(x) + prior.value(x), may_stop and settled)
                if settled and change < tol:
                    break

    def _stages(self) -> Iterator[ContinuationStage]:
        """Yield the priors that are minimised in turn, each from the result of the last."""
        settings, operator, local = self.settings, self.derivatives, self.local
        weight, corner, penalty = settings.effective_weight, settings.corner or 0.0, self.penalty
        if settings.method == "tikhonov":
            yield ContinuationStage(AdditivePrior(operator, Potential.quadratic(weight), local))
        elif settings.method == "tv":
            yield ContinuationStage(SplitPrior(operator, Potential(weight), penalty, local))
        elif settings.method == "student-t":
            # It is not convex, so it starts from the TV solution.
            yield ContinuationStage(
                SplitPrior(operator, Potential(weight), penalty, local),
                PRIOR_PARAMETERS.student_tv_iterations,
                may_stop=False,
            )
            yield ContinuationStage(
                SplitPrior(operator, Potential(weight, corner, student=True), 2 * weight / corner, local)
            )
        elif settings.method == "huber":
            form = AdditivePrior if settings.form == "additive" else MultiplicativePrior
            yield ContinuationStage(form(operator, Potential(weight, corner), local))
        elif settings.is_split(operator.stencils.ndim - 1):
            if self.has_opening:
                low = PRIOR_PARAMETERS.opening_penalty_factor * penalty
                yield ContinuationStage(
                    SplitPrior(operator, Potential(weight, corner), low, local),
                    PRIOR_PARAMETERS.opening_iterations,
                    may_stop=False,
                    tol=max(PRIOR_PARAMETERS.opening_tol, settings.tol or 0),
                )
            # Averaging the directions' shrinkages leaves a small bias, which a long run removes by continuation.
            for _ in range(0 if operator.steering is None else 3):
                yield ContinuationStage(
                    SplitPrior(operator, Potential(weight, corner), penalty, local),
                    PRIOR_PARAMETERS.iterations_per_penalty,
                )
                penalty *= 3 / self.penalty_scale ** (1 / 3)
            yield ContinuationStage(SplitPrior(operator, Potential(weight, corner), penalty, local))
        else:
            rounder = self.typical
            while rounder > PRIOR_PARAMETERS.min_stage_corner_ratio * corner:
                yield ContinuationStage(
                    AdditivePrior(operator, Potential(weight, rounder), local),
                    PRIOR_PARAMETERS.iterations_per_corner,
                    may_stop=False,
                )
                rounder /= 2
            yield ContinuationStage(AdditivePrior(operator, Potential(weight, corner), local))
