"""Refining a PSF from the image that it made, through two physical parameters.

The image's power in each ring is fitted, by Whittle's likelihood, as that which the PSF passes of a specimen whose
spectrum is a power law, plus noise. Power does not show which way an aberration runs, so the last few candidates
are compared by what a short deconvolution, without negative light, leaves unexplained.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from scipy import fft

from ...core.messages import Remark, note
from . import messages
from .camera import Camera
from .measured import crop_to_light, resample
from .optics import WATER, optical_psf
from .psf import Psf, described, make_psf, microscope_of
from .settings import DeconvolutionSettings
from .spectrum import Rings, taper

_FACTORS = np.geomspace(1 / 1.7, 1.7, 9)
"""On the given NA or width, within which the true one is sought."""
_DEPTHS = (2.5, 5.0, 10.0, 20.0, 40.0)
"""µm, from which the search for the aberration starts."""
_NEARBY_DEPTHS = (0.85, 1.0, 1.2)
"""A short deconvolution favours sharp PSFs, so it may move the depth only a little."""
_MOUNTANT = 1.47
_CORE_RADIUS = 32
"""Pixels. Light further out changes only the innermost rings."""
_STEEPEST = 3.2
"""The power of sharp-edged blobs falls as the cube of the frequency in a plane, and one power faster in a volume."""
_MOST_COUNT = 100
"""No model is exact, so a ring counts as no more than so many values."""
_CONVINCING = 15.0
"""The rise in the misfit, in units of its scatter, that rules a PSF out."""
_LOG_POWER, _LOG_NOISE = (-30.0, 30.0), (-3.0, 1.0)
"""Bounds on the logarithms of the specimen's power and of the noise's, which should be 1."""
_LARGEST_STRUCTURE, _MOST_CORRELATED = 300.0, 30.0
"""Bounds on the rates at which those two fall off as Gaussians, per squared cycle per pixel."""
_PIVOT = 0.01
"""The squared frequency about which the power law turns."""
_SAME_INDEX = 0.05
_WIDEST_APERTURE, _NARROWEST_APERTURE = 0.985, 0.02
"""The first is a share of the immersion's index."""
_HIDDEN_APERTURE = 1.15
"""Aberration looks like a smaller aperture, so a search also starts from one this many times wider."""
_SIMPLEX = [[0, 0], [-0.04, 0], [0, 0.3]]
"""The first steps of that search, in the logarithms of the aperture and the depth."""
_SEARCH_LIMITS = {"maxfev": 40, "xatol": 0.01, "fatol": math.inf}
_CLEARLY_OTHER, _AT_THE_END = 1.25, 1.03
"""Factors from the best value: to those that must be ruled out, and within which it counts as the last one tried."""


@dataclass(frozen=True)
class Refinement:
    psf: Psf
    warnings: tuple[Remark, ...] = ()


@dataclass(frozen=True, eq=False)
class Trial:
    """What a PSF is tried on."""

    part: np.ndarray
    """Of the image, in the solvers' units."""
    camera: Camera
    shape: tuple[int, ...]
    """Of the whole image."""
    channel: int
    unexplained: Callable[[Psf], float]
    """What a short deconvolution leaves of the image."""


class _Misfit:
    """Of a PSF to the rings, with the best specimen and noise."""

    def __init__(self, rings: Rings, spacing: Sequence[float], camera: Camera, *, has_size: bool) -> None:
        """With `has_size`, the specimen's finest structures need not be points."""
        depth = len(rings.power)
        self._rings, self._depth = rings, 2 * depth if depth > 1 else 0
        self._weights = np.broadcast_to(np.minimum(rings.count, _MOST_COUNT), rings.power.shape)
        along = fft.fftfreq(self._depth or 1)
        self._squared = (along[:, None] * spacing[-1] / spacing[0]) ** 2 + rings.frequencies**2
        # The window along z spreads each frequency over its neighbours.
        spread = np.abs(fft.fft(taper(depth), self._depth or 1)) ** 2
        self._spread = (
            spread[np.subtract.outer(2 * np.arange(depth), np.arange(len(along))) % len(along)] / spread.sum()
        )
        is_volume = depth > 1
        # In the order of `law` below.
        self._bounds = [
            _LOG_POWER,
            (0.0, _STEEPEST + 1 if is_volume else _STEEPEST),
            (0.0, _LARGEST_STRUCTURE if has_size else 0.0),
            # Filaments and sheets that lie flat lose power sideways but not along z.
            (0.0, _STEEPEST if has_size and is_volume else 0.0),
            _LOG_NOISE,
            (0.0, _MOST_CORRELATED if camera.correlation else 0.0),
        ]
        self.scatter = 1.0
        """The least misfit so far for each value, or what noise alone would leave."""
        self._least = math.inf

    def __call__(self, psf: np.ndarray) -> float:
        from scipy import optimize  # slow to import

        passed, power = self._rings.passed(psf, self._depth), self._rings.power + 1e-9
        passed, lateral = passed / passed.max(), self._rings.frequencies**2
        falls = [-np.log(squared / _PIVOT) / 2 for squared in (self._squared, lateral)]
        terms = np.stack(np.broadcast_arrays(1, falls[0], -self._squared, falls[1]))

        def deviance(law: np.ndarray) -> tuple[float, np.ndarray]:
            # The specimen's level, its power law, its size and its lateral power law; the noise's level and colour.
            of_specimen, noise_level, noise_fall = law[:-2], law[-2], law[-1]
            signal = passed * np.exp(np.tensordot(of_specimen, terms, 1))
            noise = np.exp(noise_level - noise_fall * lateral)
            expected = self._spread @ signal + noise
            ratio = power / expected
            slope = self._weights * (1 - ratio) / expected
            by_law = np.tensordot(terms, (self._spread.T @ slope) * signal, 2)
            by_noise = (slope * noise).sum(0)
            value = np.sum(self._weights * (ratio - np.log(ratio) - 1))
            return float(value), np.array([*by_law, by_noise.sum(), -by_noise @ lateral])

        start = np.array([math.log(power.max()), 1.0, 0.0, 0.0, 0.0, 0.0])
        least = float(optimize.minimize(deviance, start, jac=True, method="L-BFGS-B", bounds=self._bounds).fun)
        self._least = min(self._least, least)
        self.scatter = max(2 * self._least / power.size, 1.0)
        return least


def refine(psf: Psf, trial: Trial, settings: DeconvolutionSettings) -> Refinement:
    image, camera = trial.part, trial.camera
    rings = Rings.of(image, camera.counts, psf.lateral_width, through_z=True)
    if rings is None:
        return Refinement(psf, (messages.PSF_NOT_REFINED(),))
    spacing = settings.spacing(image.ndim)
    if settings.psf_from != "optics":
        found = _refine_widths(_Misfit(rings, spacing, camera, has_size=False), psf, settings)
    else:
        # The edge of the passband tells an aperture from the size of the structures, unless it is lost in the noise.
        misfits = (_Misfit(rings, spacing, camera, has_size=has_size) for has_size in (True, False))
        found = next(filter(None, (_refine_optics(each, trial, settings) for each in misfits)), None)
    return Refinement(found) if found else Refinement(psf, (messages.PSF_NOT_REFINED(),))


def _refine_widths(misfit: _Misfit, psf: Psf, settings: DeconvolutionSettings) -> Psf | None:
    def stretched(across: float, along: float) -> np.ndarray:
        factors = np.array([along, across, across][-psf.values.ndim :])
        middle = np.array(psf.values.shape) // 2
        return resample(
            psf.values, middle.tolist(), (1 / factors).tolist(), np.ceil(middle * factors).astype(int).tolist()
        ).clip(0)

    cost, along = cache(lambda *factors: misfit(stretched(*factors))), 1.0
    across = _least(lambda factor: cost(factor, 1.0), _FACTORS)
    if psf.values.ndim == 3:
        for _ in range(2):
            along = _least(lambda factor: cost(across, factor), _FACTORS)
            across = _least(lambda factor: cost(factor, along), _FACTORS)
    if not _is_clear(lambda factor: cost(factor, along), across, _FACTORS, misfit):
        return None
    change = f"refined to {across:.2f} times the width"
    if psf.values.ndim == 3:
        change += f" and {along:.2f} times the height"
    values = stretched(across, along)
    return described(crop_to_light(values, values.shape), [f"PSF {change}"], settings)


def _refine_optics(misfit: _Misfit, trial: Trial, settings: DeconvolutionSettings) -> Psf | None:
    given, pixel = microscope_of(settings, trial.channel), settings.pixel_size or 1.0
    immersion, z_step = given.objective.immersion_index, settings.z_step if len(trial.shape) == 3 else None
    # Any mismatch of index stands in for all that makes spherical aberration.
    medium = given.objective.sample_index
    if medium == immersion:
        medium = WATER if abs(immersion - WATER) > _SAME_INDEX else _MOUNTANT

    @cache
    def cost(na: float, depth: float) -> float:
        microscope = replace(given, objective=replace(given.objective, na=na, sample_index=medium, depth=depth))
        return misfit(optical_psf(microscope, pixel, z_step, len(trial.part), _CORE_RADIUS))

    def made(na: float, depth: float) -> Psf:
        chosen = {"na": na, "depth": depth, "sample_index": medium if depth else None, "immersion_index": immersion}
        notes: list[str] = [note("{microscope} PSF refined to NA {na:.3g}", microscope=settings.microscope, na=na)]
        if depth:
            notes.append(note("depth {depth:.2g} µm in index {index:.4g}", depth=depth, index=medium))
        psf = make_psf(settings.model_copy(update=chosen), trial.shape, None, trial.channel)
        return described(psf.values, notes, settings)

    apertures = np.unique(np.minimum(given.objective.na * _FACTORS, _WIDEST_APERTURE * immersion))
    depth = 0.0 if z_step else given.objective.depth
    na = _least(lambda na: cost(na, depth), apertures)
    if not _is_clear(lambda na: cost(na, depth), na, apertures, misfit):
        return None
    if not z_step:
        return made(na, depth)
    # Aberration looks like a smaller aperture, so the two are searched together, and at the full aperture too.
    widest, full = min(apertures[-1], medium), min(given.objective.na, medium)
    starts = product({min(na, widest), min(_HIDDEN_APERTURE * na, widest), full}, _DEPTHS)
    other_na, depth = _least_pair(cost, min(starts, key=lambda pair: cost(*pair)), widest)
    if cost(other_na, depth) > cost(na, 0.0) - _CONVINCING * misfit.scatter:
        return made(na, 0.0)
    unexplained = cache(lambda na, depth: trial.unexplained(made(na, depth)))
    signed = min(depth, -depth, key=lambda signed: unexplained(other_na, signed))
    at_full = math.copysign(_least(lambda depth: cost(full, depth), np.array(_DEPTHS)), signed)
    pairs = [(na, 0.0), (other_na, signed), *((full, factor * at_full) for factor in _NEARBY_DEPTHS)]
    return made(*min(pairs, key=lambda pair: unexplained(*pair)))


def _least(cost: Callable[[float], float], candidates: np.ndarray) -> float:
    """The best of the `candidates`, improved by halving the way to its neighbours."""
    best = int(np.argmin([cost(float(value)) for value in candidates]))
    low, middle, high = (
        float(candidates[index]) for index in np.clip([best - 1, best, best + 1], 0, len(candidates) - 1)
    )
    for _ in range(3):
        points = [low, math.sqrt(low * middle), middle, math.sqrt(middle * high), high]
        best = min((2, 1, 3), key=lambda index: cost(points[index]))
        low, middle, high = points[best - 1 : best + 2]
    return middle


def _least_pair(
    cost: Callable[[float, float], float], start: tuple[float, float], widest: float
) -> tuple[float, float]:
    """Of an aperture up to the `widest`, and a depth."""
    from scipy import optimize  # slow to import

    simplex = np.log(start) + np.array(_SIMPLEX)
    bounds = [(math.log(_NARROWEST_APERTURE), math.log(widest)), (0, math.log(2 * _DEPTHS[-1]))]
    options = dict(initial_simplex=simplex, **_SEARCH_LIMITS)
    found = optimize.minimize(
        lambda logs: cost(*np.exp(logs)), simplex[0], method="Nelder-Mead", bounds=bounds, options=options
    )
    return math.exp(found.x[0]), math.exp(found.x[1])


def _is_clear(cost: Callable[[float], float], best: float, candidates: np.ndarray, misfit: _Misfit) -> bool:
    """Whether values a quarter away are ruled out, and the best is not merely the last that was tried."""
    others = [
        other for other in (best / _CLEARLY_OTHER, best * _CLEARLY_OTHER) if other <= candidates[-1] or other < best
    ]
    is_inside = candidates[0] * _AT_THE_END < best and (
        best * _AT_THE_END < candidates[-1] or len(candidates) < len(_FACTORS)
    )
    return is_inside and min(map(cost, others)) - cost(best) > _CONVINCING * misfit.scatter
