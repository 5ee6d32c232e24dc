"""What is decided once for a field or a series: the scale of its values, its noise and its weights."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.messages import Remark
from ...core.method import Frame, Plan
from ...core.settings import rounded
from . import messages
from .components import likelier_components
from .filling import fill_gaps
from .measured import Measured, measure, with_all_axes
from .noise import Noise, estimate_noise
from .phase_contrast.phases import find_phase_range
from .settings import ITERATIVE, FlowSettings
from .tuning import Weights, tune_curvature, tune_total_variation
from .units import gradient_unit
from .wavelet import DivergenceFreeFrame

_LEAST_NOISE, _VISIBLE_NOISE, _NEARLY_ALL = 1e-4, 0.03, 0.8
"""Shares of the field's variation."""
_TOL, _STIFF_WEIGHT = 1e-4, 20
"""The tolerance falls with the root of any larger weight, as the steps of conjugate gradients do, however far they have
to go."""
_LEAST_OF_LIMIT = 0.1
"""No scan is made with an encoding limit that its fastest flow reaches less than this share of."""
_IDLE_WEIGHT = 0.003
"""Below this, less than a tenth of the noise is removed."""
_IDLE_DIVERGENCE = 0.1
"""A penalty on divergence below this is reported as dropped."""


@dataclass(frozen=True)
class Levels:
    """In the field's units, so that every frame of a series is treated alike."""

    spread: float
    noise_width: int
    """Over how many vectors the noise is shared."""
    thresholds: tuple[float, ...] = ()


FlowPlan = Plan[FlowSettings, Levels]


def make_plan(frame: Frame, settings: FlowSettings) -> FlowPlan:
    settings, notes, warnings = _with_scale(frame, settings)
    flow = measure(frame, settings)
    if not flow.inside.any():
        raise ValueError(f"{' or '.join(frame.arrays)} leaves no fluid: it must be above 0.5 where the flow is.")
    if not settings.along_time:
        flow = flow.fastest()
    noise = estimate_noise(flow.field, flow.known)
    notes.append(_describe(noise, flow.spread))
    noise = replace(noise, level=max(noise.level, _LEAST_NOISE))
    warnings += _doubts(flow, noise)
    thresholds: tuple[float, ...] = ()
    if settings.method in ITERATIVE:
        is_automatic, settings = settings.weight is None, _with_weights(settings, flow, noise)
        assert settings.weight
        notes.append(f"weight {settings.weight:.3g}")
        if settings.method == "incompressible":
            if is_automatic and settings.weight < _IDLE_WEIGHT and noise.level > _VISIBLE_NOISE:
                notes.append("jumps in the field leave little room to smooth: mask its walls, or try tvn")
            if len(flow.field) > 1 and (settings.divergence_weight or 0) < _IDLE_DIVERGENCE:
                notes.append("the flow is not taken to be free of divergence")
            tolerance = _TOL * min(1, (_STIFF_WEIGHT / settings.weight) ** 0.5)
            settings = settings.filled(max_iter=2000, tol=float(f"{tolerance:.1g}"))
    elif settings.method == "divfree-wavelet":
        settings, thresholds = settings.filled(weight=1.0), _wavelet_thresholds(flow, noise, settings)
    if settings.vorticity or settings.divergence:
        unit = gradient_unit(settings.velocity_unit, settings.spacing is not None)
        notes.append(f"derivatives in {unit.name or 'velocity per unit of spacing'}")
    levels = Levels(flow.spread, len(noise.shares), thresholds)
    return Plan(settings.filled(max_iter=500, tol=_TOL), levels, tuple(notes), warnings=tuple(warnings))


def _doubts(flow: Measured, noise: Noise) -> list[Remark]:
    warnings = []
    if len(noise.shares) > 1 and noise.level > _NEARLY_ALL and np.abs(flow.mean).max() < flow.spread:
        warnings.append(messages.AS_FINE_AS_NOISE())
    if likelier := likelier_components(flow.field, flow.known, flow.spacing, flow.components):
        other, ratio = likelier
        warnings.append(messages.COMPONENTS(other=str(other), ratio=ratio, given=str(flow.components)))
    return warnings


def _wavelet_thresholds(flow: Measured, noise: Noise, settings: FlowSettings) -> tuple[float, ...]:
    middle = flow.frames([len(flow.known) // 2])
    lattice = middle.lattice(settings)
    chosen = DivergenceFreeFrame(lattice).choose_thresholds(fill_gaps(middle.field, middle.known, lattice), noise)
    return tuple(flow.spread * value for value in chosen)


def _with_scale(frame: Frame, settings: FlowSettings) -> tuple[FlowSettings, list[str], list[Remark]]:
    """With the range of the phases, if the values are those; and the notes and warnings on that."""
    field, _, magnitude = with_all_axes(frame)
    limit = float(np.max(settings.venc or 0))
    if not settings.phase_range and (settings.venc or magnitude is not None or len(field) == 1):
        settings = settings.filled(phase_range=find_phase_range(field, limit))
    if not settings.phase_range:
        if 0 < (fastest := float(np.nanmax(np.abs(field), initial=0))) <= min(math.pi, _LEAST_OF_LIMIT * limit):
            raise ValueError(
                f"The values reach only {fastest:.3g}, and venc is {limit:g}, so they are radians or in another unit. "
                "For radians, give phase_range as -3.1416 and 3.1416; otherwise give venc in the field's own unit."
            )
        return settings, [], []
    notes = ["{:g} to {:g} scaled to the encoding limit".format(*settings.phase_range)]
    if settings.venc:
        return settings, notes, []
    return (
        settings.filled(venc=1.0),
        notes,
        [messages.NO_ENCODING_LIMIT()],
    )


def _with_weights(settings: FlowSettings, flow: Measured, noise: Noise) -> FlowSettings:
    has_divergence = settings.method in ("incompressible", "curl-div") and len(flow.field) > 1
    weights = Weights(
        settings.weight,
        settings.divergence_weight if has_divergence else 0.0,
        settings.time_weight if settings.along_time and len(flow.known) > 1 else 0.0,
        # A weight that is given means what it says, at every point.
        settings.follow_noise if settings.weight is None else bool(settings.follow_noise),
    )
    if None in (weights.weight, weights.divergence, weights.time):
        if settings.method == "incompressible":
            weights = tune_curvature(flow, noise, weights)
        else:
            weights = tune_total_variation(flow, noise, weights, settings.method)
    chosen: dict[str, Any] = {"weight": weights.weight}
    if has_divergence:
        chosen["divergence_weight"] = weights.divergence
    if settings.along_time:
        chosen["time_weight"] = weights.time
    settings = settings.filled(**{name: rounded(value) for name, value in chosen.items()})
    return settings.filled(follow_noise=weights.follows_noise) if settings.method == "incompressible" else settings


def _describe(noise: Noise, unit: float) -> str:
    words = [f"noise {noise.level * unit:.2g}"]
    if len(noise.shares) > 1:
        words.append(f"shared over {len(noise.shares)} vectors")
    if noise.local is not None:
        words.append("uneven")
    return ", ".join(words)
