"""What belongs to the acquisition, and so is decided once for a series: the condenser, the focus and the model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...core.messages import Remark
from . import messages
from .evidence import Evidence
from .fitting import CLEAR, Fit, best_fit, cost_of, flattest_focus, plausible_foci
from .optics import Microscope
from .problem import Spectra
from .registration import registered, suspected_drift
from .settings import PhaseSettings
from .trial import PAYS, Misfits, Trial

_SIGNIFICANT = 25
"""Nats in all, where spare planes test the model."""
_CONVINCING = 3 * CLEAR
"""Nats per coefficient, where only the fringes in the spectrum do. The specimen's own spectrum has such too."""
_NARROWER, _MOST_NARROWINGS = 0.87, 4
"""A strong specimen makes the source look wider than it is, so it is narrowed by this factor while that helps."""
_ORDINARY_CONDENSER = 0.3
"""Its NA."""
_MOSTLY_ABSORBING = 0.6
"""The share of the contrast that is worth a warning."""
_MATERIAL = 0.2
"""The share by which detail must change for two fits to differ."""
_BETTER = 0.1
"""By this much a trial's misfit must be lower to overrule a simpler choice."""
_DRIFT_GAIN = 0.2
"""And by this much to move the planes. The moving edge of a strong specimen looks like drift to the linear model."""


@dataclass(frozen=True)
class Acquisition:
    fit: Fit
    reference_focus: float | None
    """Where the linear model by itself puts the focus; None if the focus is known, and so not to be followed."""
    misfits: Misfits
    warnings: tuple[Remark, ...]


def survey(spectra: Spectra, settings: PhaseSettings) -> Acquisition:
    """The condenser and the focus, as far as the `settings` leave them open; and doubts about those that they give."""
    evidence, given = spectra.evidence, Microscope.of(settings)
    focus = settings.focus if settings.focus is not None or len(evidence.z) > 2 else _listed_focus(evidence, settings)
    if not evidence.count:
        guess = next(z for z in (focus, _listed_focus(evidence, settings), np.median(evidence.z)) if z is not None)
        return Acquisition(Fit(given, float(guess)), float(guess) if focus is None else None, Misfits(0, 0), ())

    free = best_fit(evidence, given, fit_source=True, focus=focus)
    plain = best_fit(evidence, given, fit_source=False, focus=focus)
    gain = plain.cost - free.cost
    convincing = gain * evidence.count > _SIGNIFICANT and (evidence.has_spare_planes or gain > _CONVINCING)
    fit, misfits, free_wins = _race(spectra, settings, plain, free if convincing else None)

    warnings, reference = [], None
    if settings.na_illumination is None:
        if not convincing and misfits.refined > misfits.linear - _BETTER and _may_be_open(evidence, fit, settings):
            warnings.append(messages.CONDENSER_UNKNOWN(planes=len(evidence.z)))
    elif free_wins and _differ(evidence, fit, free):
        warnings.append(
            messages.CONDENSER_DIFFERS(fitted=na_of(free.microscope, settings), entered=settings.na_illumination)
        )
    if focus is None:
        reference = (plain if fit.microscope == plain.microscope else free).focus
        fit = _with_simplest_focus(evidence, fit, settings)
        warnings += _doubts_about_focus(evidence, fit)
    return Acquisition(fit, reference, misfits, tuple(warnings))


def survey_with_drift(spectra: Spectra, settings: PhaseSettings) -> tuple[Spectra, Acquisition, bool]:
    """As `survey`, on the registered stack if that is asked for or fits better. Also returns whether it is."""
    acquisition = survey(spectra, settings)
    suspect = acquisition.misfits.least > _DRIFT_GAIN and suspected_drift(spectra, acquisition.fit)
    if not (settings.correct_drift or suspect):
        return spectra, acquisition, False
    aligned, drift = registered(spectra, acquisition.fit)
    again = survey(aligned, settings)
    if not settings.correct_drift and again.misfits.least > acquisition.misfits.least - _DRIFT_GAIN:
        return spectra, acquisition, False
    if settings.correct_drift is False:
        warning = messages.DRIFT(pixels=drift)
        return spectra, replace(acquisition, warnings=(warning, *acquisition.warnings)), False
    return aligned, again, True


def follow_focus(evidence: Evidence, microscope: Microscope, focus: float, reference: float) -> float:
    """The focus of another frame of the series, if the typical one has it at `focus` and fits best at `reference`."""
    if not evidence.count:
        return focus
    best = best_fit(evidence, microscope, fit_source=False, focus=None)
    return focus + best.focus - reference if cost_of(evidence, microscope, reference) > best.cost + CLEAR / 2 else focus


def na_of(microscope: Microscope, settings: PhaseSettings) -> float:
    return microscope.source * settings.wavelength / settings.pixel_size


def _race(spectra: Spectra, settings: PhaseSettings, plain: Fit, free: Fit | None) -> tuple[Fit, Misfits, bool]:
    """The fit that a trial refinement favours, its misfits, and whether `free` clearly beats `plain`."""
    evidence, entered = spectra.evidence, settings.na_illumination is not None
    if len(evidence.z) == 2:
        # Two planes can always be fitted, so they neither show a need for refinement nor hold it in check.
        return plain if entered or free is None else free, Misfits(0, 0), free is not None
    trial = Trial(spectra)
    if free is None:
        return plain, trial.run(plain), False
    wide = trial.run(free)
    if entered:
        misfits = trial.run(plain)
        return plain, misfits, wide.least < misfits.least - PAYS / 2
    if settings.focus is None:
        flattest = flattest_focus(evidence, plain.microscope)
        if cost_of(evidence, plain.microscope, flattest) < plain.cost + CLEAR:
            plain = replace(plain, focus=flattest)
    coherent = trial.run(plain, hopeless=wide.linear + PAYS)
    # A tie goes to the evidence, unless strong phase has misled that.
    if coherent.least < wide.least + (_BETTER if coherent.refinement_pays else -_BETTER):
        return plain, coherent, False
    for _ in range(_MOST_NARROWINGS if wide.refinement_pays else 0):
        narrower = replace(free, microscope=replace(free.microscope, source=_NARROWER * free.microscope.source))
        if (misfits := trial.run(narrower)).least >= wide.least:
            break
        free, wide = narrower, misfits
    return free, wide, True


def _may_be_open(evidence: Evidence, coherent: Fit, settings: PhaseSettings) -> bool:
    """Whether an ordinary condenser would explain the planes as well, and would give another phase."""
    source = min(_ORDINARY_CONDENSER * settings.pixel_size / settings.wavelength, coherent.microscope.pupil / 2)
    ordinary = replace(coherent, microscope=replace(coherent.microscope, source=source))
    excess = cost_of(evidence, ordinary.microscope, ordinary.focus) - coherent.cost
    return excess < CLEAR and excess * evidence.count < _SIGNIFICANT and _differ(evidence, coherent, ordinary)


def _doubts_about_focus(evidence: Evidence, fit: Fit) -> Iterator[Remark]:
    if len(evidence.z) == 2 and np.ptp(plausible_foci(evidence, fit)) > np.ptp(evidence.z) / 3:
        yield messages.FOCUS_UNKNOWN(focus=fit.focus)
    elif evidence.absorbed_share(fit.microscope, fit.focus) > _MOSTLY_ABSORBING:
        yield messages.MOSTLY_ABSORBING(focus=fit.focus)


def _listed_focus(evidence: Evidence, settings: PhaseSettings) -> float | None:
    """Listed positions are measured from the focus, unless they are so far from 0 as to be those of the stage."""
    z = evidence.z
    return 0.0 if settings.z is not None and abs(np.clip(0, z.min(), z.max())) <= np.ptp(z) else None


def _with_simplest_focus(evidence: Evidence, fit: Fit, settings: PhaseSettings) -> Fit:
    """Listed positions stand unless the images clearly disagree."""
    if _listed_focus(evidence, settings) is not None:
        at_zero, fitted = (cost_of(evidence, fit.microscope, focus) for focus in (0.0, fit.focus))
        if at_zero < fitted + CLEAR or abs(fit.focus) < np.diff(np.unique(evidence.z)).min() / 4:
            return replace(fit, focus=0.0)
    return fit


def _differ(evidence: Evidence, used: Fit, other: Fit) -> bool:
    """Whether detail would come out more than a fifth too weak or too strong, if the `other` fit were the true one."""
    rings = evidence.rings
    assumed, true = (fit.microscope.response(rings.radius, evidence.z - fit.focus).phase for fit in (used, other))
    gain = rings.band_means((assumed * true).sum(0)) / np.maximum(rings.band_means((assumed**2).sum(0)), 1e-12)
    return bool(np.abs(gain - 1).clip(0, 1) @ evidence.shares > _MATERIAL)
