"""The methods that minimise a data fidelity plus a prior, by ADMM.

In noise units, they solve::

    minimise f(Hx + added; y) + λ·Σ w·φ(Dx)  over x ≥ glow

where f is the Gaussian or Poisson fidelity, λ the weight, w its local factors from the `DetailMaps`, D the derivatives
and φ the potential. The glow is the problem's `lower_bound`. `methods.priors` chooses D and φ, and `numerics.admm`
iterates.
"""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from ...core.method import Step
from ...numerics.admm import DataFidelity, LowerBound
from ...numerics.arrays import Array, affine, at_least, beside, is_missing, namespace, pointwise, size_of
from ...numerics.binning import binned, enlarged, smoothed
from ...numerics.fidelities import DiagonalFidelity, PixelFidelity
from ...numerics.reductions import median
from ..priors import Regularizer
from .coarse_scene import CoarseScene, coarse_scenes
from .detail import DetailMaps
from .problem import DeconvolutionModel, DeconvolutionProblem, SceneEstimate
from .settings import DeconvolutionSettings


@dataclass(frozen=True)
class AutomaticWeights:
    """These turn the measured detail into a prior. All are empirical."""

    slope_over_wiener: dict[str, float] = field(
        default_factory=lambda: {"hdtv": 1.6, "tv": 2.1, "huber": 2.0, "student-t": 3.0, "tikhonov": 0.35}
    )
    """Each prior has this slope at a typical derivative, over that of the quadratic prior that is best there. Higher
    leaves less noise and less detail. Tikhonov's one weight must also suit the parts that hold most detail."""
    hdtv_corner_over_derivative: float = 1.4
    """hdtv is quadratic up to so many typical derivatives. Lower flattens the crests of filaments, and higher smooths
    an empty background less."""
    level_sigmas_psf_widths: tuple[float, float] = (0.3, 0.75)
    """Fluorescence varies in proportion to its level, so hdtv smooths a crest less than the valleys beside it. A place
    is compared with its surroundings through these two blurs. A smaller first one follows the pilot's ringing."""
    min_level_sigmas: float = 5.0
    """So many noise levels are added to both. Fewer let the noise make crests in the dark."""
    max_level_factor: float = 2.0
    """The weight changes by at most this factor. Higher sharpens filaments until they break into beads."""
    max_student_local_factor: float = 4.0
    """With a larger factor on its weight, Student's potential has no unique prox. Lower leaves noise in empty parts."""


@dataclass(frozen=True)
class AdmmSchedule:
    """These decide how ADMM starts and stops. More iterations come closer to the minimum. All are empirical."""

    tol: float = 1.5e-3
    """It stops at this relative change in an iteration."""
    tol_after_opening: float = 3e-3
    """This takes its place for split hdtv, whose opening has done the sharpening. Lower smooths dim parts further."""
    slow_tol: float = 3e-4
    """This takes the place of both with saturation, where the iterates go on improving by small steps."""
    widefield_iterations: int = 20
    """A missing cone fills in for hundreds of iterations, but hardly to the result's gain. One count makes tiles
    agree."""
    loose_bound_iterations: int = 13
    """Light crosses a missing cone fastest while the lower bound has a low penalty, which it has for so long."""
    bound_tightening_factor: float = 16.0
    """Then the bound's penalty is raised by this, because through an inexact PSF the scene would stay far below the
    bound. Higher enforces the bound sooner, and slows the rest of the solve."""


@dataclass(frozen=True)
class PenaltyScales:
    """These scale ADMM's penalties, which set how fast it converges but not where to. All are empirical.

    A higher penalty enforces its constraint sooner, and moves the iterates less in each step.
    """

    fidelity: float = 0.12
    """This is the fidelity's penalty, times the typical variance."""
    weak_fidelity: float = 0.04
    """This takes its place where the blur passes little: in a widefield stack, or in the deep planes of a PSF that
    varies. Lower lets the iterates move further in each step, and fits the data later."""
    prior: float = 0.4
    """This is the prior's `Regularizer.penalty_scale`."""
    widefield_prior: float = 0.05
    """This is the prior's in a widefield stack. Lower fills the missing cone sooner, and smooths later."""
    bound_over_prior: float = 0.2
    """The lower bound's penalty is this fraction of the prior's."""
    widefield_bound_over_curvature: float = 0.5
    """In a widefield stack, this fraction of the fidelity's mean curvature is added to it."""


WEIGHTS = AutomaticWeights()
SCHEDULE = AdmmSchedule()
PENALTY_SCALES = PenaltyScales()


@dataclass(frozen=True)
class AdmmPenalties:
    """It holds the penalties of ADMM's three splits: the fidelity's, the prior's ρ and the lower bound's ν."""

    fidelity: float
    prior_scale: float
    """This is the `Regularizer.penalty_scale` that gives ρ."""
    prior: float
    bound: float

    @classmethod
    def of(cls, model: DeconvolutionModel, unscaled_penalty: float, *, is_widefield: bool) -> Self:
        """Return the penalties for a prior whose own is the `unscaled_penalty` at a scale of 1."""
        fidelity = PENALTY_SCALES.weak_fidelity if is_widefield or model.psf.by_depth else PENALTY_SCALES.fidelity
        prior_scale = PENALTY_SCALES.widefield_prior if is_widefield else PENALTY_SCALES.prior
        # In a missing cone the bound is all that holds the solution, which swings about if its penalty is too low.
        passed = float(np.vdot(model.psf.values, model.psf.values)) if is_widefield else 0.0
        bound = (
            PENALTY_SCALES.bound_over_prior * prior_scale * unscaled_penalty
            + PENALTY_SCALES.widefield_bound_over_curvature * passed / model.variance
        )
        return cls(fidelity / model.variance, prior_scale, prior_scale * unscaled_penalty, bound)


def automatic_settings(
    settings: DeconvolutionSettings, model: DeconvolutionModel, ndim: int, *, is_widefield: bool
) -> DeconvolutionSettings:
    """Return the settings with the weight, corner, noise and limits that were left open filled in from the `model`."""
    factor = WEIGHTS.slope_over_wiener[settings.method]
    corner, tol = settings.automatic_corner(model.derivative), SCHEDULE.tol
    if settings.method == "hdtv" and settings.is_split(ndim):  # only then does the corner follow the local weight
        corner = WEIGHTS.hdtv_corner_over_derivative * model.derivative
        tol = tol if is_widefield else SCHEDULE.tol_after_opening
    return settings.filled(
        weight=factor * model.damping * (1 if settings.method == "tikhonov" else model.derivative),
        corner=corner,
        noise="gaussian" if model.camera.zero is None else "poisson",
        noise_level=model.camera.level,
        nonnegative=model.camera.nonnegative,
        max_iter=200,
        tol=tol if settings.saturation is None else SCHEDULE.slow_tol,
    )


def regularized(problem: DeconvolutionProblem, earlier: np.ndarray | None) -> Iterator[Step]:
    """Yield the iterates of ADMM. They start from an `earlier` result, or else from a linear estimate."""
    settings, model, grid = problem.settings, problem.model, problem.grid
    notes = problem.notes
    regularizer = Regularizer(settings, settings.derivatives(problem.spacing), model.derivative)
    penalties, coarse = AdmmPenalties.of(model, regularizer.penalty, is_widefield=grid.is_widefield), None
    if grid.is_widefield and grid.can_be_binned and settings.nonnegative:
        for coarse in coarse_scenes(problem):
            yield Step(0.0, partial(_rough_outputs, problem, coarse), lambda: math.inf, counts=False)
    x, local = _start_and_weights(problem)
    x = x if coarse is None else coarse.as_coarse_part(x[0])[None]
    is_as_solved = not (problem.blemishes.fills or problem.context.displacement) and problem.context.light == 1
    if earlier is not None and earlier.shape == tuple(grid.crop(x[0]).shape) and is_as_solved:
        grid.crop(x[0])[...] = model.camera.normalize(beside(earlier, x))
        affine(
            grid.crop(x[0]),
            1 / model.psf.brightness,
            problem.dark * (1 - 1 / model.psf.brightness),
            out=grid.crop(x[0]),
        )
    bound = LowerBound(problem.lower_bound, penalties.bound, x) if settings.nonnegative else None
    regularizer = replace(
        regularizer, local=local, penalty_scale=penalties.prior_scale, has_opening=not grid.is_widefield
    )
    steps = regularizer.minimize(_fidelity(problem, x, penalties), x, bound, _evenly_weighted(problem, x[0]))
    del x
    for count, step in enumerate(steps, 1):
        if bound and grid.is_widefield and count == SCHEDULE.loose_bound_iterations:
            bound.tighten(SCHEDULE.bound_tightening_factor, step.x)
        estimate = SceneEstimate(problem, step.x[0])
        yield Step(
            step.change,
            estimate.outputs,
            step.objective,
            may_stop=step.settled,
            final=bool(settings.stop_early)
            and grid.is_widefield
            and step.settled
            and count >= SCHEDULE.widefield_iterations,
            notes=notes,
            warnings=partial(estimate.warnings, is_settled=count >= SCHEDULE.loose_bound_iterations),
        )


def _rough_outputs(problem: DeconvolutionProblem, coarse: CoarseScene) -> dict[str, np.ndarray]:
    return SceneEstimate(problem, coarse.picture(problem.data)).outputs(is_rough=True)


def _fidelity(problem: DeconvolutionProblem, x: Array, penalties: AdmmPenalties) -> DataFidelity:
    """Return the data term, which is diagonal in the Fourier domain if the noise is even and nothing is missing."""
    fourier, snr, data = problem.grid.fourier, problem.model.camera.snr, problem.data
    if snr is None and problem.clipped is None and problem.added is None and not is_missing(data).any():
        return DiagonalFidelity(fourier, problem.blur.transfer, fourier.forward(data[None]))
    return PixelFidelity(problem.blur, data, snr, penalties.fidelity, x, problem.clipped, problem.added)


def _start_and_weights(problem: DeconvolutionProblem) -> tuple[Array, Callable[[], Array]]:
    """Return the first iterate, and a function that makes the local factors w on the weight."""
    settings, grid, plain, detail = problem.settings, problem.grid, problem.image_grid, problem.detail()
    factors = (
        detail.prior_slope / np.float32(problem.model.prior_slope)
        if settings.adaptive
        else namespace(detail.prior_slope).ones_like(detail.prior_slope) * detail.excess_variance
    )
    factors = factors.clip(0, WEIGHTS.max_student_local_factor) if settings.method == "student-t" else factors
    factors /= max(grid.factors)
    start = grid.take_from(plain, detail.pilot, is_scene=True)[None]
    if settings.method == "hdtv" and settings.adaptive and not grid.is_widefield:
        whole = _level_factors(detail.pilot, problem)
        whole *= DetailMaps.enlarge(factors, plain)
        xp = namespace(whole)
        compact = xp.astype(whole.clip(None, 6e4), xp.float16)
        return start, lambda: grid.cut_seams(grid.take_from(plain, xp.astype(compact, xp.float32)))
    return start, lambda: grid.cut_seams(grid.take_from(plain, DetailMaps.enlarge(factors, plain)))


def _level_factors(pilot: Array, problem: DeconvolutionProblem) -> Array:
    """Return factors on the weight that make the prior act on the logarithm of the light, as Richardson-Lucy does."""
    widths, (near, far), bins = problem.model.psf.widths, WEIGHTS.level_sigmas_psf_widths, (2,) * pilot.ndim
    light = at_least(smoothed(pilot, [near * width for width in widths]), problem.dark)
    around = enlarged(smoothed(binned(light, bins), [far * width / 2 for width in widths]), bins, light.shape)
    return _squared_ratio(around, light, WEIGHTS.min_level_sigmas - problem.dark, out=around)


@pointwise
def _squared_ratio(around: Array, light: Array, added: float) -> Array:
    return (((around + added) / (light + added)) ** 2).clip(1 / WEIGHTS.max_level_factor, WEIGHTS.max_level_factor)


def _evenly_weighted(problem: DeconvolutionProblem, start: Array) -> Callable[[Array], Array]:
    """Return the function that gives the part of an iterate whose change is measured.

    That is every second voxel, weighted so that a bright part does not hide the change in all the rest.
    """
    inside = problem.grid.crop(start)
    power = smoothed(binned(inside, (2,) * inside.ndim, squared=True), (2.0,) * inside.ndim)
    typical = np.float32(median(power.ravel()[:: size_of(power) // 2**19 | 1]) + 1e-6)
    weights = pointwise(lambda power: 1 / namespace(power).sqrt(power + typical))(power)
    return lambda x: pointwise(operator.mul)(problem.grid.crop(x[0])[(slice(None, None, 2),) * weights.ndim], weights)
