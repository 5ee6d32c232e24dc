"""The refinement of a PSF from the image that it made, through two physical parameters.

These are the NA and the depth, which gives spherical aberration, or for other PSFs the width and the height.

The image's power in each ring is fitted, by Whittle's likelihood, as that which the PSF passes of a specimen whose
spectrum is a power law, plus noise. Power does not show which way an aberration runs, so the last few candidates are
compared by what a short deconvolution, without negative light, leaves unexplained.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import fft

from ...core.settings import rounded
from .camera import Camera
from .optics import optical_psf
from .psf import Psf, make_psf, microscope_of, stretch
from .settings import DeconvolutionSettings
from .spectra import ImageRingSpectrum, taper


@dataclass(frozen=True)
class SpectrumModel:
    """These bound the spectra of specimen and noise that are fitted. All are empirical, unless they say otherwise.

    Looser bounds suit more specimens, but let the specimen explain what is the PSF's doing.
    """

    max_power_law_exponent: float = 3.2
    """The power of sharp-edged blobs falls as the cube of the frequency in a plane, and one power faster in a volume.
    This is a little more. Physics."""
    max_specimen_falloff_px2: float = 300.0
    """The specimen's power may also fall as a Gaussian, at up to this rate per squared cycle per pixel."""
    max_noise_falloff_px2: float = 30.0
    """That of correlated noise may fall at up to this rate."""
    log_noise_power_range: tuple[float, float] = (-3.0, 1.0)
    """This bounds the logarithm of the fitted noise power over the measured one. Wider forgives a wrong noise
    estimate, and lets the noise floor take up fine detail, which widens the fitted PSF."""
    max_values_per_ring: int = 100
    """No model is exact, so a ring counts as at most so many values. Higher trusts the outer rings more."""


@dataclass(frozen=True)
class PsfSearch:
    """These steer the search for a better PSF, and decide when its outcome is believed. All are empirical."""

    max_factor: float = 1.7
    """The true NA or width is sought within this factor of the given one. Wider mends worse guesses, more coarsely."""
    start_depths_um: tuple[float, ...] = (2.5, 5.0, 10.0, 20.0, 40.0)
    """The search for aberration starts from the best of these, and ends at twice the last. More take longer."""
    final_depth_factors: tuple[float, float, float] = (0.85, 1.0, 1.2)
    """A short deconvolution favours sharp PSFs, so it may move the depth only by these factors."""
    restart_na_factor: float = 1.15
    """Aberration looks like a smaller aperture, so a search also starts from one so many times wider."""
    max_na_over_immersion_index: float = 0.985
    """No wider aperture is tried."""
    psf_radius_px: int = 32
    """Candidates are cut at this radius, for speed. Light further out changes only the innermost rings."""
    min_misfit_rise: float = 15.0
    """This rise of the misfit, in units of its scatter, rules a PSF out. Lower refines more images, some of them
    wrongly."""
    ruled_out_factor: float = 1.25
    """Values this factor from the best must be ruled out. Nearer to 1 asks for more precision, and gives up more
    often."""
    range_end_factor: float = 1.03
    """A best value within this factor of the last one tried is no minimum, and is rejected."""


SPECTRUM_MODEL = SpectrumModel()
PSF_SEARCH = PsfSearch()
_SEARCH_FACTORS = np.geomspace(1 / PSF_SEARCH.max_factor, PSF_SEARCH.max_factor, 9)


Fitted = dict[str, float]
"""These are the values of those of the `FITTED` settings that suit a PSF."""


@dataclass(frozen=True, eq=False)
class PsfTrial:
    """It holds the data on which a candidate PSF is tried."""

    part: np.ndarray
    """This is a crop of the image, in noise units."""
    camera: Camera
    shape: tuple[int, ...]
    """This is the shape of the whole image."""
    channel: int
    unexplained: Callable[[Psf], float]
    """It returns the weighted squared residual of a short deconvolution with a PSF."""


class _WhittleMisfit:
    """It scores a PSF by Σ w·(P/E − log(P/E) − 1), at the specimen and noise that make this least.

    P is a ring's measured power, w its number of values, and E = |OTF|²·specimen + noise the power that is expected.
    """

    def __init__(self, rings: ImageRingSpectrum, spacing: Sequence[float], camera: Camera, *, has_size: bool) -> None:
        """With `has_size`, the specimen's finest structures need not be points."""
        depth = len(rings.power)
        self._rings, self._depth = rings, 2 * depth if depth > 1 else 0
        self._weights = np.broadcast_to(np.minimum(rings.count, SPECTRUM_MODEL.max_values_per_ring), rings.power.shape)
        along = fft.fftfreq(self._depth or 1)
        self._squared = (along[:, None] * spacing[-1] / spacing[0]) ** 2 + rings.frequencies**2
        # The window along z spreads each frequency over its neighbours.
        spread = np.abs(fft.fft(taper(depth), self._depth or 1)) ** 2
        self._spread = (
            spread[np.subtract.outer(2 * np.arange(depth), np.arange(len(along))) % len(along)] / spread.sum()
        )
        is_volume = depth > 1
        # These are in the order of `law` below.
        self._bounds = [
            (-30.0, 30.0),  # the logarithm of the specimen's power
            (0.0, SPECTRUM_MODEL.max_power_law_exponent + 1 if is_volume else SPECTRUM_MODEL.max_power_law_exponent),
            (0.0, SPECTRUM_MODEL.max_specimen_falloff_px2 if has_size else 0.0),
            # Filaments and sheets that lie flat lose power sideways but not along z.
            (0.0, SPECTRUM_MODEL.max_power_law_exponent if has_size and is_volume else 0.0),
            SPECTRUM_MODEL.log_noise_power_range,
            (0.0, SPECTRUM_MODEL.max_noise_falloff_px2 if camera.correlation else 0.0),
        ]
        self.scatter = 1.0
        """This is the least misfit so far for each value, or what noise alone would leave."""
        self._least = math.inf

    def __call__(self, psf: np.ndarray) -> float:
        from scipy import optimize  # slow to import

        passed, power = self._rings.passed(psf, self._depth), self._rings.power + 1e-9
        passed, lateral = passed / passed.max(), self._rings.frequencies**2
        # The power law turns about a tenth of a cycle per pixel.
        falls = [-np.log(squared / 0.01) / 2 for squared in (self._squared, lateral)]
        terms = np.stack(np.broadcast_arrays(1, falls[0], -self._squared, falls[1]))

        def deviance(law: np.ndarray) -> tuple[float, np.ndarray]:
            """Return the misfit and its gradient, for these parameters of the specimen and the noise."""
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


def refine(psf: Psf, trial: PsfTrial, settings: DeconvolutionSettings) -> Fitted | None:
    """Return what makes the PSF fit the image best, or None if the image cannot tell."""
    image, camera = trial.part, trial.camera
    rings = ImageRingSpectrum.measure(image, camera.snr, psf.lateral_width, through_z=True)
    if rings is None:
        return None
    spacing = settings.spacing(image.ndim)
    if settings.psf_from != "optics":
        return _refine_widths(_WhittleMisfit(rings, spacing, camera, has_size=False), psf)
    # The edge of the passband tells an aperture from the size of the structures, unless it is lost in the noise.
    misfits = (_WhittleMisfit(rings, spacing, camera, has_size=has_size) for has_size in (True, False))
    return next(filter(None, (_refine_optics(each, trial, settings) for each in misfits)), None)


def _refine_widths(misfit: _WhittleMisfit, psf: Psf) -> Fitted | None:
    """Return the stretches across and along z that fit best, or None if no stretch is clearly best."""
    cost, along = cache(lambda *factors: misfit(stretch(psf.values, *factors))), 1.0
    across = _line_search(lambda factor: cost(factor, 1.0), _SEARCH_FACTORS)
    if psf.values.ndim == 3:
        for _ in range(2):
            along = _line_search(lambda factor: cost(across, factor), _SEARCH_FACTORS)
            across = _line_search(lambda factor: cost(factor, along), _SEARCH_FACTORS)
    if not _is_significant(lambda factor: cost(factor, along), across, _SEARCH_FACTORS, misfit):
        return None
    return {"psf_stretch": rounded(across), "psf_stretch_z": rounded(along)}


def _refine_optics(misfit: _WhittleMisfit, trial: PsfTrial, settings: DeconvolutionSettings) -> Fitted | None:
    """Return the NA and the depth that fit best, or None if no NA is clearly best."""
    given, pixel = microscope_of(settings, trial.channel), settings.pixel_length
    immersion, z_step = given.objective.immersion_index, settings.z_step if len(trial.shape) == 3 else None

    def with_optics(na: float, depth: float) -> DeconvolutionSettings:
        return settings.model_copy(update={"effective_na": na, "effective_depth": depth})

    def fitted(na: float, depth: float) -> Fitted:
        return {"effective_na": rounded(na), "effective_depth": rounded(depth)}

    @cache
    def cost(na: float, depth: float) -> float:
        microscope = microscope_of(with_optics(na, depth), trial.channel)
        return misfit(optical_psf(microscope, pixel, z_step, len(trial.part), PSF_SEARCH.psf_radius_px))

    medium = microscope_of(with_optics(given.objective.na, 1), trial.channel).objective.sample_index
    apertures = np.unique(
        np.minimum(given.objective.na * _SEARCH_FACTORS, PSF_SEARCH.max_na_over_immersion_index * immersion)
    )
    depth = 0.0 if z_step else given.objective.depth
    na = _line_search(lambda na: cost(na, depth), apertures)
    if not _is_significant(lambda na: cost(na, depth), na, apertures, misfit):
        return None
    if not z_step:
        return fitted(na, depth)
    # Aberration looks like a smaller aperture, so the two are searched together, and at the full aperture too.
    widest, full = min(apertures[-1], medium), min(given.objective.na, medium)
    starts = product(
        {min(na, widest), min(PSF_SEARCH.restart_na_factor * na, widest), full}, PSF_SEARCH.start_depths_um
    )
    other_na, depth = _simplex_search(cost, min(starts, key=lambda pair: cost(*pair)), widest)
    if cost(other_na, depth) > cost(na, 0.0) - PSF_SEARCH.min_misfit_rise * misfit.scatter:
        return fitted(na, 0.0)
    unexplained = cache(
        lambda na, depth: trial.unexplained(make_psf(with_optics(na, depth), trial.shape, None, trial.channel))
    )
    signed = min(depth, -depth, key=lambda signed: unexplained(other_na, signed))
    at_full = math.copysign(_line_search(lambda depth: cost(full, depth), np.array(PSF_SEARCH.start_depths_um)), signed)
    pairs = [(na, 0.0), (other_na, signed), *((full, factor * at_full) for factor in PSF_SEARCH.final_depth_factors)]
    return fitted(*min(pairs, key=lambda pair: unexplained(*pair)))


def _line_search(cost: Callable[[float], float], candidates: np.ndarray) -> float:
    """Return the best of the `candidates`, improved by Brent's method between its neighbours."""
    from scipy import optimize  # slow to import

    costs = [cost(float(value)) for value in candidates]
    best = int(np.argmin(costs))
    bounds = np.sort(np.log(candidates.take([best - 1, best + 1], mode="clip")))
    found = optimize.minimize_scalar(lambda log: cost(math.exp(log)), bounds=bounds, options={"xatol": 0.02})
    return math.exp(found.x) if found.fun < costs[best] else float(candidates[best])


def _simplex_search(
    cost: Callable[[float, float], float], start: tuple[float, float], widest: float
) -> tuple[float, float]:
    """Return the aperture, up to the `widest`, and the depth that cost least, by Nelder-Mead."""
    from scipy import optimize  # slow to import

    # The first steps are in the logarithms of the aperture and the depth.
    simplex = np.log(start) + np.array([[0, 0], [-0.04, 0], [0, 0.3]])
    bounds = [(math.log(0.02), math.log(widest)), (0, math.log(2 * PSF_SEARCH.start_depths_um[-1]))]
    options = {"initial_simplex": simplex, "maxfev": 40, "xatol": 0.01, "fatol": math.inf}
    found = optimize.minimize(
        lambda logs: cost(*np.exp(logs)), simplex[0], method="Nelder-Mead", bounds=bounds, options=options
    )
    return math.exp(found.x[0]), math.exp(found.x[1])


def _is_significant(
    cost: Callable[[float], float], best: float, candidates: np.ndarray, misfit: _WhittleMisfit
) -> bool:
    """Tell whether values a quarter away are ruled out, and the best is not merely the last that was tried."""
    others = [
        other
        for other in (best / PSF_SEARCH.ruled_out_factor, best * PSF_SEARCH.ruled_out_factor)
        if other <= candidates[-1] or other < best
    ]
    is_inside = candidates[0] * PSF_SEARCH.range_end_factor < best and (
        best * PSF_SEARCH.range_end_factor < candidates[-1] or len(candidates) < len(_SEARCH_FACTORS)
    )
    return is_inside and min(map(cost, others)) - cost(best) > PSF_SEARCH.min_misfit_rise * misfit.scatter
