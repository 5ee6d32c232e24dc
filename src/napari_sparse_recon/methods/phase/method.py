"""Phase retrieval is presented to the engine here: `prepare` makes the choices, and `iterate` solves a frame.

A stack goes through the package in this order:

    camera, preprocessing   counts become contrast
    focus                   the images say where the focus can be
    likelihood, fitting     the linear model proposes a focus and a condenser
    screening               a plane that the others contradict is left out
    trial, acquisition      short refinements choose among them
    drift                   the planes are registered if they then fit better
    strength                the planes that a strong specimen leaves linear are chosen
    linear, boundary        the data term, its weight and the boundary condition are built
    problem, solver         the linear problem is solved
    refinement              a strong specimen is fitted to the nonlinear model
    background, checks      the result is levelled, and warned of

The physics is in `optics` for a weak specimen, and in `propagation` for a strong one.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...core.axes import require_axes
from ...core.calibration import Calibration
from ...core.messages import note
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation, rounded
from ...numerics.diagonal_tv import steepness
from . import messages
from .acquisition import PhaseAcquisition, condenser_na, follow_focus, survey, with_drift
from .background import BACKGROUND, relief_skewness
from .camera import describe_camera, doubts_about_gamma, offset_of
from .drift import registered
from .fitting import OpticsFit
from .handover import Handover, checksum_of
from .linear import pair_distance, tikhonov_weight, tv_weight
from .preprocessing import ContrastPlanes, normalise, without_gamma
from .problem import PhaseModel, StackSpectra
from .propagation import WIDEST_MARGIN
from .screening import spoilt_planes
from .settings import PhaseSettings
from .solver import PhaseSolver
from .strength import linear_range
from .trial import PhaseTrial

_SMALLEST_SIDE = 8
"""A plane must have at least this many pixels each way."""
_LINEAR_COPIES = 24
"""The linear model holds this many copies of one plane at its peak, besides those for each plane."""
_REFINING_COPIES = 64
"""Refinement adds this many copies of a plane with its margin."""
_PER_BLURRED_PLANE = 10
"""It adds this many more for each plane under an open condenser."""
_PER_COHERENT_PLANE = 6
"""It adds this many more for each plane in coherent light."""
_TOL = 1e-3
"""By default transfer-tv stops at this relative change. Lower takes longer, and ends nearer the minimum. Empirical."""
_TRANSPORT_TOL = 2e-4
"""The transport-of-intensity methods stop at this one. Empirical."""


@dataclass(frozen=True)
class PhaseState:
    """Holds what the typical frame decided for the whole series, besides the settings."""

    slope: float
    """This is the specimen's mean slope, in radians per pixel."""
    pair_distance: float | None
    """The transport of intensity takes its two planes this many µm from the focus."""
    linear_range: float
    """Otherwise the linear model takes the planes within this many µm of it."""
    reference_focus: float | None
    """The linear model puts the typical frame's focus here. It is None if the focus is not to be followed."""
    signature: float
    """This identifies the typical frame, whose focus need not be sought again."""
    typical: Handover[StackSpectra]
    """This holds its spectra, as they were before any plane was left out or registered."""


PhasePlan = Plan[PhaseSettings, PhaseState]


class PhaseRetrieval(Method[PhaseSettings, PhaseState]):
    """Retrieves the phase of a specimen from a stack of defocused bright-field images."""

    name = "retrieve_phase"
    title = "Phase retrieval"
    settings = PhaseSettings
    has_gpu_path = True
    array_inputs = (
        ArrayInput("dark_frame", "An image with no light, in place of the camera offset.", Presentation("Dark frame")),
        ArrayInput(
            "empty_field", "An image or a stack of the same field with no specimen.", Presentation("Empty field")
        ),
        ArrayInput(
            "mask", "Non-zero where the image is lit. A dark aperture is found without it.", Presentation("Mask")
        ),
    )

    def calibrate(self, calibration: Calibration, made_by: Mapping[str, Any] | None = None) -> dict[str, Any]:
        spacing, optics = calibration.spacing, calibration.optics
        is_square = math.isclose(spacing.get("X", 0), spacing.get("Y", 0), rel_tol=0.01)
        known: dict[str, Any] = {
            "pixel_size": spacing.get("X") if is_square else None,
            "z_step": spacing.get("Z"),
            "wavelength": optics.wavelengths[0] if len(set(optics.wavelengths)) == 1 else None,
            "na": optics.na,
            "medium_index": optics.immersion_index,
            "gamma": optics.gamma,
            "is_picture": optics.is_picture or None,
        }
        if len(optics.z_positions) == calibration.sizes.get("Z") and len(set(np.diff(optics.z_positions).round(3))) > 1:
            known["z"] = optics.z_positions
        return {name: value for name, value in known.items() if value is not None}

    def layout(
        self, sizes: Mapping[str, int], settings: PhaseSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        require_axes("ZYX", "".join(sizes), "Phase retrieval, which takes a stack of planes,")
        planes, height, width = (sizes[axis] for axis in "ZYX")
        if planes < 2:
            raise ValueError("The stack must have at least two planes along z.")
        if min(height, width) < _SMALLEST_SIDE:
            raise ValueError(
                f"The stack's planes must be at least {_SMALLEST_SIDE} pixels each way, not {height}×{width}."
            )
        if len(settings.positions(planes)) != planes:
            raise ValueError(f"z lists {len(settings.positions(planes))} positions, but the stack has {planes} planes.")
        settings.check_pixel_size(planes)
        outputs = {"data": Output("YX", (height, width))}
        stacks = [name for name in ("residual", "data_weights") if getattr(settings, name)]
        outputs |= dict.fromkeys(stacks, Output("ZYX", (planes, height, width)))
        outputs |= {name: outputs["data"] for name in ("absorption", "optical_path") if getattr(settings, name)}
        if "dark_frame" in arrays and settings.offset:
            raise ValueError("dark_frame holds the camera's offset already: give it or offset, not both.")
        per_plane = len(arrays.get("empty_field", ())) > 2
        aligned = {"mask": "YX", "dark_frame": "YX", "empty_field": "ZYX" if per_plane else "YX"}
        return Layout("ZYX", outputs, aligned=aligned)

    def memory(self, shape: tuple[int, ...], settings: PhaseSettings, plan: PhasePlan | None) -> int:
        planes, height, width = shape
        drifts = bool((plan.settings if plan else settings).correct_drift)
        linear = 4 * height * width * (_LINEAR_COPIES + planes * (3 + 2 * drifts + 2 * settings.residual))
        if plan is None or plan.settings.refine != "always":
            return linear
        margins = math.prod(size + 2 * WIDEST_MARGIN for size in (height, width))
        return linear + 4 * margins * (
            _REFINING_COPIES + planes * (_PER_BLURRED_PLANE if settings.na_illumination else _PER_COHERENT_PLANE)
        )

    def prepare(self, frame: Frame, settings: PhaseSettings) -> PhasePlan:
        asked, checksum = settings, checksum_of(frame)
        settings, whole, spectra, acquisition, drifts = _survey(without_gamma(frame, settings.gamma), settings)
        settings = settings.filled(
            correct_drift=drifts,
            focus=round(acquisition.fit.focus, ndigits=9),
            na_illumination=min(rounded(condenser_na(acquisition.fit.microscope, settings)), settings.medium_index),
        )
        fit = OpticsFit.of(settings)
        model, distance, wave_optics = spectra.model(fit), None, settings.method == "transfer-tv"
        reach = linear_range(spectra.evidence, model) if wave_optics else math.inf
        if math.isfinite(reach):
            model = spectra.model(fit, reach)
        if not wave_optics:
            distance = pair_distance(model.defocus, model.transfer, model.powers, settings, spectra.basis.shape)
            model = model.by_transport(distance, settings)

        pilot, field = spectra.pilot(model), spectra.planes.field
        slopes = steepness(pilot, spectra.basis.periodic)
        slope = max(float((slopes if field is None or not field.any() else slopes[field]).mean()), 1e-9)
        if settings.method.endswith("tikhonov"):
            weight = tikhonov_weight(model.term, model.powers, pilot.shape)
        else:
            weight = tv_weight(model.term, model.powers, spectra.lookup, slope, adaptive=wave_optics)
        skewness = relief_skewness(pilot, field) if spectra.evidence.count else 0.0
        below = skewness < 0
        settings = settings.filled(
            weight=rounded(max(weight, 1e-20)),
            sign="flip" if below and settings.z is None else "keep",
            refine="always" if wave_optics and acquisition.favours_refinement else "never",
            max_iter=250,
            tol=_TOL if wave_optics else _TRANSPORT_TOL,
        )
        notes = _describe(asked, settings, model, spectra.planes)
        warnings = acquisition.warnings
        if asked.sign == "auto" and below and settings.z is None:
            notes.append("sign flipped to put the specimen above the background")
        elif asked.sign == "auto" and skewness < -BACKGROUND.clear_skewness:
            warnings += (messages.BELOW_BACKGROUND(),)
        warnings += doubts_about_gamma(settings.gamma, is_picture=settings.is_picture)
        state = PhaseState(
            slope, distance, reach, acquisition.reference_focus, _signature(spectra), Handover(checksum, whole)
        )
        return Plan(settings, state, tuple(notes), warnings=warnings)

    def iterate(self, frame: Frame, plan: PhasePlan) -> Iterator[Step]:
        settings, state = plan.settings, plan.state
        if typical := state.typical.take(frame):
            spectra = typical.with_settings(settings, frame.device)
        else:
            spectra = StackSpectra(normalise(without_gamma(frame, settings.gamma), settings), settings, frame.device)
        fit = OpticsFit.of(settings)
        if settings.skip_outliers:
            spoilt = spoilt_planes(spectra.evidence, fit, fit_source=False, fit_focus=state.reference_focus is not None)
            spectra = spectra.without(spoilt) if spoilt else spectra
        notes = list(spectra.planes.notes())
        if settings.correct_drift:
            spectra, drift = registered(spectra, fit)
            notes.append(messages.DRIFT_UNDONE(pixels=drift))
        if state.reference_focus is not None and _signature(spectra) != state.signature:
            fit = replace(fit, focus=follow_focus(spectra.evidence, fit.microscope, fit.focus, state.reference_focus))
            if fit.focus != settings.focus:
                notes.append("the focus moves from frame to frame, and was followed")
        for step in PhaseSolver(
            spectra, spectra.model(fit, state.linear_range), state.slope, state.pair_distance
        ).steps(frame.start):
            yield replace(step, notes=(*notes, *step.notes))


class _Survey(NamedTuple):
    """Holds the settings with the offset, all the planes, the sound ones, their optics, and whether they drifted."""

    settings: PhaseSettings
    whole: StackSpectra
    sound: StackSpectra
    acquisition: PhaseAcquisition
    is_registered: bool


def _survey(frame: Frame, settings: PhaseSettings) -> _Survey:
    """Fit the optics, and fit them again if that reveals a spoilt plane or an offset."""
    offset = offset_of(frame, settings.offset)

    def fitted(data: np.ndarray, counts: float | None) -> _Survey:
        known = settings.filled(offset=counts)
        spectra = whole = StackSpectra(normalise(replace(frame, data=data), known), known)
        acquisition = survey(spectra, known)
        unknown = {"fit_source": known.na_illumination is None, "fit_focus": known.focus is None}
        if known.skip_outliers and (spoilt := spoilt_planes(spectra.evidence, acquisition.fit, **unknown)):
            spectra = spectra.without(spoilt)
            acquisition = survey(spectra, known)
        return _Survey(known, whole, *with_drift(spectra, acquisition, known))

    if not offset.undecided or len(frame.data) < 3:
        found = fitted(frame.data, offset.counts)
    else:
        found, proposed = fitted(frame.data.copy(), 0), offset
        evidence, fit = found.sound.evidence, found.acquisition.fit
        # Where a specimen focuses the light, the short trial is no judge, and its dark parts rule out an offset.
        if evidence.count and len(evidence.z) > 2 and not evidence.is_lens:
            proposed = offset.confirmed_by(*PhaseTrial(found.sound, fit).contrast_factor(fit))
        if proposed.counts:
            corrected = fitted(frame.data, proposed.counts)
            # A strong specimen can pass for an offset, so one that the noise does not show must win a trial too.
            if offset.counts or corrected.acquisition.misfits.improves_on(found.acquisition.misfits):
                found, offset = corrected, proposed
    warnings = (*offset.warnings, *found.acquisition.warnings)
    return found._replace(acquisition=replace(found.acquisition, warnings=warnings))


def _signature(spectra: StackSpectra) -> float:
    """Return a number by which a frame can be recognised."""
    return float(spectra.evidence.covariances.sum())


def _describe(asked: PhaseSettings, settings: PhaseSettings, model: PhaseModel, planes: ContrastPlanes) -> list[str]:
    """Return the notes that tell the user what was chosen."""
    notes: list[str] = [note("focus at z = {focus:.4g} µm", focus=settings.focus)]
    if asked.na_illumination is None:
        notes.append(
            note("condenser NA {na:.2g}", na=settings.na_illumination) if settings.na_illumination else "coherent light"
        )
    notes += describe_weight(model.powers.white, settings.weight)
    if math.isfinite(model.reach) and settings.refine == "never":
        notes.append(note("from the {count} planes nearest to the focus", count=model.is_near.sum()))
    if settings.method != "transfer-tv":
        used = ", ".join(f"{z:.4g}" for z in np.sort(planes.z[model.term.filters.any(1)]))
        notes.append(f"from the planes at z = {used} µm")
    notes += describe_camera(asked, settings)
    if planes.coverage < 1:
        notes.append(note("{share:.0%} of the frame is masked", share=1 - planes.coverage))
    if planes.with_stop is not None:
        notes.append("boundary from the field stop's edge")
    if settings.method == "transfer-tv" and settings.refine == "always":
        notes.append("refined by full propagation")
    return notes


def describe_weight(white: float, weight: float | None) -> list[str]:
    """Return the notes on the camera's noise, whose variance is `white`, and on the weight."""
    return [note("noise {percent:.2g}%", percent=100 * math.sqrt(white)), note("weight {weight:.2g}", weight=weight)]


METHODS = (PhaseRetrieval(),)
