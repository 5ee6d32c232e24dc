"""The methods that minimise a fit plus a prior."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...core.method import Step
from ...numerics.admm import DataFidelity, LowerBound
from ...numerics.arrays import Array, beside, is_missing, namespace, pointwise, size_of
from ...numerics.binning import binned, smoothed
from ...numerics.fidelities import DiagonalFidelity, PixelFidelity
from ...numerics.reductions import median
from ..priors import Regularizer
from .coarse_start import coarse_scenes, has_coarse_start, rough_picture, with_detail
from .detail import Detail
from .pacing import Pacing
from .problem import Estimate, Model, Problem
from .settings import DeconvolutionSettings

_PULL = {"hdtv": 1.85, "tv": 2.1, "huber": 2.0, "student-t": 3.0, "tikhonov": 0.35}
"""How hard each should pull on a typical derivative, over the quadratic prior that is best there. Tikhonov's one
weight must also suit the parts that hold most detail."""
_SHARP_CORNER = 0.2
"""Of the usual corner, for hdtv with multipliers. Faint structure lies below a rounder one, and is blurred."""
_STEEPEST_STUDENT = 4.0
"""With a larger factor on its weight, Student's potential has no unique prox."""
_LOOSE_ITERATIONS, _TIGHTENING = 16, 16.0
"""Light crosses a missing cone fastest over a loose floor. But through an inexact PSF it would stay far below that."""
_DEEP_ITERATIONS = 24
"""A missing cone fills in for hundreds of iterations, but hardly to the result's gain. One count makes tiles agree."""
_MOST_SAMPLES = 2**19
_TOL, _SLOW_TOL = 1.5e-3, 3e-4


def automatic_settings(settings: DeconvolutionSettings, model: Model, ndim: int) -> DeconvolutionSettings:
    is_sharp = settings.method == "hdtv" and settings.is_split(ndim)
    return settings.filled(
        weight=_PULL[settings.method] * model.damping * (1 if settings.method == "tikhonov" else model.derivative),
        corner=settings.automatic_corner(model.derivative * (_SHARP_CORNER if is_sharp else 1)),
        noise="gaussian" if model.camera.zero is None else "poisson",
        noise_level=model.camera.level,
        nonnegative=model.camera.nonnegative,
        max_iter=200,
        # Saturated patches fill in slowly, and a background without its haze is slow to settle on the floor.
        tol=_TOL if settings.saturation is None and not settings.remove_haze else _SLOW_TOL,
    )


def regularized(problem: Problem, earlier: np.ndarray | None) -> Iterator[Step]:
    """An `earlier` result is a better start than a linear estimate."""
    settings, model, grid = problem.settings, problem.model, problem.grid
    lowest, notes = problem.dark if settings.nonnegative else -math.inf, problem.notes
    regularizer = Regularizer(settings, settings.derivatives(problem.spacing), model.derivative)
    pacing, coarse = Pacing.of(model, regularizer.penalty, is_deep=grid.is_deep), None
    if has_coarse_start(problem):
        for coarse in coarse_scenes(problem, model.pull * settings.strength / settings.upsample, pacing):
            yield Step(
                0.0,
                lambda: Estimate(problem, rough_picture(coarse, problem), lowest).outputs(is_rough=True),
                lambda: math.inf,
                counts=False,
            )
    x, local = _start_and_weights(problem)
    x = x if coarse is None else with_detail(coarse, x[0], lowest)[None]
    if earlier is not None and not problem.blemishes.fills:
        grid.crop(x[0])[...] = model.camera.normalize(beside(earlier, x))
    floor = LowerBound(lowest, pacing.floor, x) if settings.nonnegative else None
    regularizer = replace(regularizer, local=local, penalty_scale=pacing.pace)
    steps = regularizer.minimize(_fit(problem, x, pacing), x, floor, _evenly_weighted(problem, x[0]))
    del x
    for count, step in enumerate(steps, 1):
        if floor and grid.is_deep and count == _LOOSE_ITERATIONS:
            floor.tighten(_TIGHTENING, step.x)
        estimate = Estimate(problem, step.x[0], lowest)
        yield Step(
            step.change,
            estimate.outputs,
            step.objective,
            may_stop=step.settled,
            final=bool(settings.stop_early) and grid.is_deep and step.settled and count >= _DEEP_ITERATIONS,
            notes=notes,
            warnings=lambda: problem.warnings + (estimate.check_fit() if count >= _LOOSE_ITERATIONS else ()),
        )


def _fit(problem: Problem, x: Array, pacing: Pacing) -> DataFidelity:
    fourier, counts, data = problem.grid.fourier, problem.model.camera.counts, problem.data
    if counts is None and problem.clipped is None and problem.added is None and not is_missing(data).any():
        return DiagonalFidelity(fourier, problem.blur.transfer, fourier.forward(data[None]))
    return PixelFidelity(problem.blur, data, counts, pacing.fit, x, problem.clipped, problem.added)


def _start_and_weights(problem: Problem) -> tuple[Array, Callable[[], Array]]:
    settings, grid, plain, detail = problem.settings, problem.grid, problem.image_grid, problem.detail()
    factors = (
        detail.pull / np.float32(problem.model.pull)
        if settings.adaptive
        else namespace(detail.pull).ones_like(detail.pull)
    )
    factors = factors.clip(0, _STEEPEST_STUDENT) if settings.method == "student-t" else factors
    factors /= settings.upsample
    start = grid.take_from(plain, detail.pilot)[None]
    return start, lambda: grid.cut_seams(grid.take_from(plain, Detail.enlarge(factors, plain)))


def _evenly_weighted(problem: Problem, start: Array) -> Callable[[Array], Array]:
    """Every second voxel of an iterate, weighted so that a bright part does not hide the change in all the rest."""
    inside = problem.grid.crop(start)
    power = smoothed(binned(inside, (2,) * inside.ndim, squared=True), (2.0,) * inside.ndim)
    typical = np.float32(median(power.ravel()[:: size_of(power) // _MOST_SAMPLES | 1]) + 1e-6)
    weights = pointwise(lambda power: 1 / namespace(power).sqrt(power + typical))(power)
    return lambda x: pointwise(operator.mul)(problem.grid.crop(x[0])[(slice(None, None, 2),) * weights.ndim], weights)
