"""This module chooses the method for a field, by the same estimate of the risk that chooses its weight."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .divergence_free import DivergenceFreeFrame
from .fields import NormalisedField
from .noise import FlowNoise
from .risk import SAMPLING, RiskSample, TrialFit
from .settings import FlowMethod
from .tuning import FlowWeights, TotalVariationTrial, curvature_fit, reaches_risk


@dataclass(frozen=True)
class MethodChoice:
    """These decide when another method takes the place of the smooth fit. All values are empirical."""

    min_gain_fraction: float = 0.05
    """It must lower the risk by this share of the noise that is left, which is about 0.2 dB."""
    min_standard_errors: float = 1.0
    """It must also lower it by so many standard errors. Fewer let chance decide on a small field."""
    tv_weight_sigmas: float = 3.3
    """A total variation is tried at this many times the noise, over the number of space axes."""
    min_divergence_weight: float = 1.0
    """Wavelets remove all divergence, so they are tried only if the smooth fit chose at least this penalty on it."""
    min_fluid_share: float = 0.5
    """Nor are they tried unless the fluid fills this share of its box. Between close walls they are slow and poor."""
    wavelet_sides: tuple[int, int] = (128, 40)
    """They reach past the tiles of a mosaic, so they are tried on one part with this side, in a plane and a volume."""


_CHOICE = MethodChoice()


def choose_method(flow: NormalisedField, noise: FlowNoise, smooth: FlowWeights, *, may_be_direct: bool) -> FlowMethod:
    """Return the method with the least risk, given the weights that were tuned for `incompressible`."""
    # A window that shares the noise among neighbours has smoothed the flow too. What is abrupt then is a wrong
    # vector, which the risk takes for flow and the other methods keep.
    if len(noise.shares) > 1:
        return "incompressible"
    gains: dict[FlowMethod, float] = {"incompressible": 0.0}
    trial = RiskSample(flow, noise, SAMPLING.few_points)
    weights = FlowWeights(_CHOICE.tv_weight_sigmas * noise.level / max(2, trial.ndim), 0.0, float(bool(smooth.time)))
    gains["tvn"] = _clear_gain(trial, TotalVariationTrial(trial, "tvn").fit(weights), smooth)
    is_free_of_divergence = (smooth.divergence or 0) >= _CHOICE.min_divergence_weight
    has_room = flow.inside.mean() >= _CHOICE.min_fluid_share
    if may_be_direct and is_free_of_divergence and has_room:
        part = _busiest_part(flow)
        trial = RiskSample(flow.frames(*part), noise.frames(*part))
        wavelets = DivergenceFreeFrame(trial.lattice)
        thresholds = wavelets.choose_thresholds(trial.data, noise)
        fit = trial.fit_of(*(wavelets.denoise(data, thresholds) for data in trial.perturbed()))
        gains["divfree-wavelet"] = _clear_gain(trial, fit, smooth)
    return max(gains, key=gains.__getitem__)


def _clear_gain(trial: RiskSample, rival: TrialFit, smooth: FlowWeights) -> float:
    """Return how much less risk a `rival` has than the smooth fit, over the noise which that leaves; 0 if in doubt."""
    risk = trial.risk(rival)
    if reaches_risk(trial, risk, *smooth.values[1:]):  # this spares the two solves, which are slow at a large weight
        return 0.0
    usual = curvature_fit(trial, smooth)
    gain, left = trial.risk(usual) - risk, trial.noise_left(usual)
    doubt = max(_CHOICE.min_gain_fraction * left, _CHOICE.min_standard_errors * trial.standard_error(rival, usual))
    return gain / left if gain > doubt and left > 0 else 0.0


def _busiest_part(flow: NormalisedField) -> tuple[list[int], tuple[slice, ...]]:
    """Return the middle frame, and the box of it in which the flow differs most from its mean."""
    middle, shape = len(flow.known) // 2, flow.known.shape[1:]
    sides = np.minimum(_CHOICE.wavelet_sides[min(shape) > 1], shape)
    energy = ndimage.uniform_filter(np.square(flow.field[:, middle]).sum(0), sides, mode="constant")
    corner = np.clip(np.unravel_index(energy.argmax(), shape) - sides // 2, 0, shape - sides)
    return [middle], tuple(map(slice, corner, corner + sides))
