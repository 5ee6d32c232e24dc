"""This module decides once, for a field or a series, the scale of its values, its noise, its method and its weights."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core.messages import Remark
from ...core.method import Frame, Plan
from ...core.settings import rounded
from . import messages
from .choice import choose_method
from .components import likelier_components
from .divergence_free import DivergenceFreeFrame
from .fields import NormalisedField, is_phase_contrast, normalise_field, with_all_axes
from .lattice import fill_gaps
from .noise import FlowNoise, estimate_noise
from .phase_contrast.phases import find_phase_range
from .planes import check_in_fluid
from .quantities import derived_unit
from .settings import DERIVED, ITERATIVE, FlowSettings
from .tuning import FlowWeights, gains_by_jumps, tune_curvature, tune_total_variation


@dataclass(frozen=True)
class FlowPlanning:
    """These set the tolerance of a solve, and what its plan remarks on. All values are empirical."""

    min_noise_fraction: float = 1e-4
    """The noise is taken to be at least this share of the field's variation."""
    max_noise_fraction: float = 0.8
    """Correlated noise above this share of the variation may be flow, and is warned of."""
    tolerance: float = 1e-4
    """A solve ends at this relative change."""
    stiff_weight: float = 20
    """The tolerance falls with the root of any larger weight, as the steps of conjugate gradients do, however far
    they have to go."""
    min_peak_venc: float = 0.1
    """No scan is made with an encoding limit that its fastest flow reaches less than this share of."""
    min_divergence_weight: float = 0.1
    """A penalty on divergence below this is reported as dropped."""


_PLANNING = FlowPlanning()
_OF_THE_SMOOTH_FIT = ("weight", "divergence_weight", "time_weight", "follow_noise", "keep_jumps")
"""With any of these settings, the method "auto" is `incompressible`, since they mean other things to other methods."""


@dataclass(frozen=True)
class FlowLevels:
    """These are kept in the field's units, so that every frame of a series is treated alike."""

    spread: float
    noise_width: int
    """The noise is shared over this many vectors."""
    is_mri: bool
    thresholds: tuple[float, ...] = ()


FlowPlan = Plan[FlowSettings, FlowLevels]


def make_plan(frame: Frame, settings: FlowSettings) -> FlowPlan:
    """Return the settings with all that was automatic chosen on this frame, and the levels for every frame."""
    settings, notes, warnings = _with_scale(frame, settings)
    flow = normalise_field(frame, settings)
    if not flow.inside.any():
        raise ValueError(f"{' or '.join(frame.arrays)} leaves no fluid: it must be above 0.5 where the flow is.")
    fluid = np.reshape(flow.uncrop(flow.inside).max(0), frame.data.shape[-len(frame.axes.lstrip("CT")) :])
    for point in (plane[: fluid.ndim] for plane in settings.plane_list):
        check_in_fluid(point, fluid)
    if not settings.along_time:
        flow = flow.fastest()
    noise, asked = estimate_noise(flow.field, flow.known), settings
    is_smooth = settings.method in ("auto", "incompressible")
    if is_smooth and (settings.keep_jumps or (settings.keep_jumps is None and settings.weight is None)):
        flow, noise = _with_jumps(flow, noise, always=bool(settings.keep_jumps))
    notes.append(_describe(noise, flow.spread))
    noise = _at_least_rounding(noise)
    warnings += _field_warnings(flow, noise)
    thresholds: tuple[float, ...] = ()
    if is_smooth:
        settings = _with_smooth_fit_or_better(settings, flow, noise)
    if asked.method == "auto":
        notes.append(f"method {settings.method}")
    if settings.method == "incompressible":
        assert settings.weight
        notes += _describe_smooth_fit(settings, flow)
        tolerance = _PLANNING.tolerance * min(1, (_PLANNING.stiff_weight / settings.weight) ** 0.5)
        settings = settings.filled(max_iter=2000, tol=float(f"{tolerance:.1g}"))
    elif settings.method in ITERATIVE:
        weights = _given_weights(settings, flow)
        if not weights.are_chosen:
            weights = tune_total_variation(flow, noise, weights, settings.method)
        settings = _with_weights(settings, weights)
        notes.append(f"weight {settings.weight:.3g}")
    elif settings.method == "divfree-wavelet":
        settings, thresholds = settings.filled(weight=1.0), _wavelet_thresholds(flow, noise, settings)
    for name in (name for name in DERIVED if getattr(settings, name)):
        notes.append(f"{name.replace('_', ' ')} in {derived_unit(name, settings).name or 'the units of the field'}")
    levels = FlowLevels(flow.spread, len(noise.shares), is_phase_contrast(settings, frame.arrays), thresholds)
    return Plan(settings.filled(max_iter=500, tol=_PLANNING.tolerance), levels, tuple(notes), warnings=tuple(warnings))


def _field_warnings(flow: NormalisedField, noise: FlowNoise) -> list[Remark]:
    warnings = []
    if len(noise.shares) > 1 and noise.level > _PLANNING.max_noise_fraction and np.abs(flow.mean).max() < flow.spread:
        warnings.append(messages.AS_FINE_AS_NOISE())
    if likelier := likelier_components(flow.field, flow.known, flow.spacing, flow.components):
        other, ratio = likelier
        warnings.append(messages.COMPONENTS(other=str(other), ratio=ratio, given=str(flow.components)))
    return warnings


def _wavelet_thresholds(flow: NormalisedField, noise: FlowNoise, settings: FlowSettings) -> tuple[float, ...]:
    """Return the threshold of each band in the field's units, as chosen on the middle frame."""
    middle = flow.frames([len(flow.known) // 2])
    lattice = middle.lattice(settings)
    chosen = DivergenceFreeFrame(lattice).choose_thresholds(fill_gaps(middle.field, middle.known, lattice), noise)
    return tuple(flow.spread * value for value in chosen)


def _with_scale(frame: Frame, settings: FlowSettings) -> tuple[FlowSettings, list[str], list[Remark]]:
    """Return the settings with the range of the phases, if the values are those, and the remarks on that."""
    field, _, magnitude = with_all_axes(frame)
    limit = float(np.max(settings.venc or 0))
    may_be_phases = settings.venc or magnitude is not None or len(field) == 1 or _holds_integers(field)
    if not settings.phase_range and may_be_phases:
        settings = settings.filled(phase_range=find_phase_range(field, limit))
    if not settings.phase_range:
        if 0 < (fastest := float(np.nanmax(np.abs(field), initial=0))) <= min(math.pi, _PLANNING.min_peak_venc * limit):
            raise ValueError(
                f"The values reach only {fastest:.3g}, and venc is {limit:g}, so they are radians or in another unit. "
                "For radians, give phase_range as -3.1416 and 3.1416; otherwise give venc in the field's own unit."
            )
        return settings, [], []
    notes = ["{:g} to {:g} scaled to the encoding limit".format(*settings.phase_range)]
    if settings.venc:
        return settings, notes, []
    return settings.filled(venc=1.0), notes, [messages.NO_ENCODING_LIMIT()]


def _holds_integers(field: np.ndarray) -> bool:
    """Return whether a field has three components of whole numbers beyond radians, as a scanner exports them."""
    return len(field) == 3 and field.max() > 2 * math.pi and all(np.array_equal(part, np.rint(part)) for part in field)


def _at_least_rounding(noise: FlowNoise) -> FlowNoise:
    return replace(noise, level=max(noise.level, _PLANNING.min_noise_fraction))


def _with_jumps(flow: NormalisedField, noise: FlowNoise, *, always: bool) -> tuple[NormalisedField, FlowNoise]:
    """Return the field with its jumps, and the noise away from them, if it has any that are worth keeping."""
    # A window that shares the noise among neighbours blurs the flow's jumps too, so what is abrupt there is an error.
    if (always or len(noise.shares) == 1) and (cut := flow.with_jumps(len(noise.shares))).jumps is not None:
        beside = estimate_noise(cut.field, cut.smooth)
        if always or gains_by_jumps(cut, _at_least_rounding(beside)):
            return cut, beside
    return flow, noise


def _with_smooth_fit_or_better(settings: FlowSettings, flow: NormalisedField, noise: FlowNoise) -> FlowSettings:
    """Return the settings with the weights of `incompressible`, or with the method that has less risk than that."""
    smooth = settings.filled(method="incompressible", keep_jumps=flow.jumps is not None)
    if settings.weight is not None:  # a weight that is given means what it says, at every point
        smooth = smooth.filled(follow_noise=False)
    weights = _given_weights(smooth, flow)
    if not weights.are_chosen:
        weights = tune_curvature(flow, noise, weights)
    if settings.method == "auto" and all(getattr(settings, name) is None for name in _OF_THE_SMOOTH_FIT):
        may_be_direct = not settings.along_time and settings.max_iter is None and settings.tol is None
        if (method := choose_method(flow, noise, weights, may_be_direct=may_be_direct)) != "incompressible":
            return settings.filled(method=method)
    return _with_weights(smooth, weights).filled(follow_noise=weights.follows_noise)


def _given_weights(settings: FlowSettings, flow: NormalisedField) -> FlowWeights:
    has_divergence = settings.method in ("incompressible", "curl-div") and len(flow.field) > 1
    return FlowWeights(
        settings.weight,
        settings.divergence_weight if has_divergence else 0.0,
        settings.time_weight if settings.along_time and len(flow.known) > 1 else 0.0,
        settings.follow_noise,
    )


def _with_weights(settings: FlowSettings, weights: FlowWeights) -> FlowSettings:
    """Return the settings with each weight that applies, and was not given, filled in."""
    weight, divergence, time = weights.values
    chosen = {"weight": weight * weights.for_window}
    if settings.method in ("incompressible", "curl-div"):
        chosen["divergence_weight"] = divergence
    if settings.along_time:
        chosen["time_weight"] = time
    return settings.filled(**{name: rounded(value) for name, value in chosen.items()})


def _describe_smooth_fit(settings: FlowSettings, flow: NormalisedField) -> list[str]:
    notes = [f"weight {settings.weight:.3g}"]
    if settings.keep_jumps:
        notes.append("jumps are kept")
    if len(flow.field) > 1 and (settings.divergence_weight or 0) < _PLANNING.min_divergence_weight:
        notes.append("the flow is not taken to be free of divergence")
    return notes


def _describe(noise: FlowNoise, unit: float) -> str:
    words = [f"noise {noise.level * unit:.2g}"]
    if len(noise.shares) > 1:
        words.append(f"shared over {len(noise.shares)} vectors")
    if noise.local is not None:
        words.append("uneven")
    return ", ".join(words)
