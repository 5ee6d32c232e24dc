"""The condenser, the focus, drift correction and refinement are decided once for a series.

The likelihood of the linear model proposes the optics. But a steep specimen bends coherent light into many directions,
and so looks like a weak one under a wider condenser. Only full propagation tells the two apart, so each proposal gets a
trial: a short refinement of one small part. The optics that are chosen minimise

    the trial's misfit + a share of the linear model's cost + a price for having a condenser to fit
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...core.messages import Remark
from ...numerics.peaks import line_search
from . import messages
from .drift import registered, suspected_drift
from .fitting import OPTICS_SEARCH, OpticsFit, cost_of, median_step
from .focus import fit_optics, focus_candidates, pair_shows_focus, side_of
from .likelihood import StackEvidence
from .optics import RADII, PhaseMicroscope
from .problem import StackSpectra
from .settings import PhaseSettings
from .trial import TRIAL, PhaseTrial, TrialMisfits


@dataclass(frozen=True)
class AcquisitionChoice:
    """Chooses between fits of the optics, and says when to doubt them. All values are empirical.

    A misfit is a logarithm, as in `TrialMisfits`.
    """

    likelihood_weight: float = 0.15
    """The linear model's cost counts this much beside the trial's misfit. It rests on the whole field, but a strong
    specimen misleads it."""
    condenser_price: float = 0.02
    """A condenser must lower the criterion by this much, since the specimen's own spectrum has fringes too. A lens is
    exempt, because all optics fit it about equally ill, and the price would decide."""
    condenser_price_in_all: float = 4
    """This, divided by the number of informative coefficients, is added to that price. Lower finds a condenser in
    fainter stacks, and invents one more often."""
    max_linear_lead: float = 2
    """Optics whose criterion is behind by more, before refinement, get none. Lower saves trials under an open
    condenser, and takes more strong specimens in coherent light for one."""
    source_shares: tuple[float, ...] = (0.1, 0.15, 0.22, 0.33, 0.5)
    """A thick specimen can mislead the likelihood entirely, so the search for its source starts at the best of these
    shares of the pupil. More start it nearer, and each costs a linear fit."""
    source_ratio: float = 1.22
    """The search goes on in steps of this factor. The misfit dips within about a third of the true source, so larger
    steps may pass over it, and smaller ones take more trials."""
    max_source_steps: int = 4
    """It takes at most so many. More reach a source that is further from every start."""
    max_coherent_share: float = 0.08
    """The light counts as coherent if the condenser's NA is less than this share of the objective's. Higher refines
    more stacks of thin specimens, with a model of partial coherence that is only approximate."""
    lens_focus_error_steps: float = 0.5
    """The focus of a lens is known to this share of a z step. Higher keeps to a listed or earlier focus more often."""
    failed_misfit: float = 3
    """At this misfit the linear model has failed, even if the trial, which sees only part of a large cell, does only a
    little better. Lower refines more stacks whose misfit is only unsteady light."""
    max_entered_excess: float = 0.25
    """A condenser that was entered is warned of if its criterion exceeds the best by this share of its own misfit.
    Lower warns of smaller mistakes, and of right values under a thick specimen."""
    min_drift_misfit_gain: float = 0.2
    """Registration must lower the misfit by this much. Lower corrects slighter drift, but the moving edge of a strong
    specimen looks like drift to the linear model."""
    ordinary_condenser_na: float = 0.3
    """The user is warned if this NA fits as well as coherent light does, but gives another phase. A wider one differs
    more, and is ruled out more easily."""
    min_phase_change: float = 0.12
    """The phase must change by this share under that NA. Where it changes less, coherent light gives a phase that is as
    near the truth as the right condenser does."""
    min_detail_change: float = 0.2
    """An entered condenser is doubted only if the fitted one changes detail by this share. Lower warns of errors that
    matter less."""
    max_absorbed_share: float = 0.6
    """The user is warned if more of the contrast than this is absorption. Lower warns of more specimens whose fitted
    focus is sound."""


CHOICE = AcquisitionChoice()


@dataclass(frozen=True)
class PhaseAcquisition:
    """Holds the chosen optics, the misfits of their trial, and the doubts about them."""

    fit: OpticsFit
    reference_focus: float | None
    """The linear model by itself puts the focus here. It is None if the focus is known, and so not to be followed."""
    misfits: TrialMisfits
    warnings: tuple[Remark, ...]
    is_thick: bool = False

    @property
    def favours_refinement(self) -> bool:
        """Return whether to refine. Any gain will do for a thick specimen, or in coherent light, where it is exact."""
        is_coherent = self.fit.microscope.source < CHOICE.max_coherent_share * self.fit.microscope.pupil
        misfits = self.misfits
        has_failed = self.is_thick or (is_coherent and misfits.linear > CHOICE.failed_misfit)
        return misfits.favours_refinement or (has_failed and misfits.has_gained)


class _TriedOptics(NamedTuple):
    fit: OpticsFit
    misfits: TrialMisfits
    criterion: float


class _OpticsTrials:
    """Compares optics by the one criterion. A condenser has its price unless it is the one that was `given`.

    The likelihood's `fit` gives a first estimate of the specimen's height.
    """

    def __init__(self, spectra: StackSpectra, given: PhaseMicroscope, fit: OpticsFit) -> None:
        self._evidence, self._given = spectra.evidence, given
        # Two planes can always be fitted, so they neither show a need for refinement nor hold it in check.
        self._trial = PhaseTrial(spectra, fit) if len(spectra.planes.z) > 2 else None
        self.is_thick = bool(self._trial and self._trial.is_thick)
        self._begun: dict[OpticsFit, tuple[list[float], Iterator[float]]] = {}

    def best_of(self, fits: Sequence[OpticsFit]) -> _TriedOptics:
        """Return the best of the `fits`. Trials vary by chance, so one that costs more must win clearly."""
        first, *others = sorted(fits, key=self._cost)
        best = self._tried(first)
        for fit in others:
            target = best.criterion - TRIAL.min_gain_per_round
            if self._cost(fit) > target:
                continue
            if (
                self._tried(fit, rounds=0).criterion
                < self._tried(best.fit, rounds=0).criterion + CHOICE.max_linear_lead
            ):
                best = tried if (tried := self._tried(fit)).criterion < target else best
        return best

    def with_best_source(self, best: _TriedOptics) -> _TriedOptics:
        """Return the `best`, or the same focus under a source that fits clearly better.

        The first round of a trial ranks sources nearly as the whole trial does, so the search runs no more.
        """
        fit, pupil = best.fit, self._given.pupil

        def criterion(source: float, rounds: int = 1) -> float:
            return self._tried(fit.with_source(min(source, pupil)), rounds).criterion

        start = fit.microscope.source
        if self.is_thick and best.misfits.least > CHOICE.failed_misfit:
            likeliest = min((share * pupil for share in CHOICE.source_shares), key=partial(criterion, rounds=0))
            start = min(start, likeliest, key=criterion)
        if not start:
            return best
        source = min(line_search(criterion, start, CHOICE.source_ratio, CHOICE.max_source_steps), pupil)
        return self.best_of([fit, fit.with_source(source)])

    def _tried(self, fit: OpticsFit, rounds: int = len(TRIAL.rounds)) -> _TriedOptics:
        """Return these optics as they stand after so many rounds of their trial, which goes on where it stopped."""
        if fit not in self._begun:
            self._begun[fit] = [], self._trial.misfits(fit) if self._trial else iter([0.0])
        known, rest = self._begun[fit]
        known += islice(rest, max(1 + rounds - len(known), 0))
        linear, *refined = known[: 1 + rounds]
        misfits = TrialMisfits(linear, min(refined, default=linear))
        return _TriedOptics(fit, misfits, self._cost(fit) + misfits.least)

    def _cost(self, fit: OpticsFit) -> float:
        price = (
            CHOICE.condenser_price * (not self._evidence.is_lens) + CHOICE.condenser_price_in_all / self._evidence.count
        )
        cost = CHOICE.likelihood_weight * cost_of(self._evidence, fit.microscope, fit.focus)
        return cost + price * (fit.microscope != self._given)


def survey(spectra: StackSpectra, settings: PhaseSettings) -> PhaseAcquisition:
    """Choose the condenser and the focus as far as the `settings` leave them open, and check those that they give."""
    evidence, given = spectra.evidence, PhaseMicroscope.of(settings)
    focus = settings.focus if settings.focus is not None or len(evidence.z) > 2 else _listed_focus(evidence, settings)
    if not evidence.count:
        guess = next(z for z in (focus, _listed_focus(evidence, settings), np.median(evidence.z)) if z is not None)
        return PhaseAcquisition(
            OpticsFit(given, float(guess)), float(guess) if focus is None else None, TrialMisfits(0, 0), ()
        )

    search = focus_candidates(evidence, given, fit_source=settings.na_illumination is None, focus=focus)
    plain, fitted = (search.best_fit(evidence, given, fit_source=each) for each in (False, True))
    candidates = [plain]
    if search.flattest is not None and not given.source:  # a strong specimen may mislead the likelihood
        candidates.append(replace(plain, focus=search.flattest))
    trials = _OpticsTrials(spectra, given, fitted)
    entered = None if settings.na_illumination is None else trials.best_of(candidates)
    best = trials.best_of([*candidates, fitted])
    is_promising = (
        best.misfits.has_gained if trials.is_thick else best.fit is fitted and best.misfits.favours_refinement
    )
    if not entered and (is_promising or evidence.is_lens):
        best = trials.with_best_source(best)
    fit, misfits, criterion = entered or best

    warnings, reference = [], None
    if settings.na_illumination is None:
        is_confirmed = fit.microscope.source or misfits.has_gained
        if not is_confirmed and _may_be_open(evidence, fit, settings):
            warnings.append(messages.CONDENSER_UNKNOWN(planes=len(evidence.z)))
    elif (
        criterion - best.criterion > CHOICE.max_entered_excess * misfits.least
        and _detail_change(evidence, fit, fitted) > CHOICE.min_detail_change
    ):
        found = condenser_na(fitted.microscope, settings)
        warnings.append(messages.CONDENSER_DIFFERS(fitted=found, entered=settings.na_illumination))
    if focus is None:
        reference = (plain if fit.microscope == plain.microscope else fitted).focus
        fit = _with_simplest_focus(evidence, fit, settings)
        warnings += _doubts_about_focus(evidence, fit)
    return PhaseAcquisition(fit, reference, misfits, tuple(warnings), trials.is_thick)


def with_drift(
    spectra: StackSpectra, acquisition: PhaseAcquisition, settings: PhaseSettings
) -> tuple[StackSpectra, PhaseAcquisition, bool]:
    """Return the stack, registered if that is asked for or fits better, its `survey`, and whether it is registered."""
    suspect = acquisition.misfits.least > CHOICE.min_drift_misfit_gain and suspected_drift(spectra, acquisition.fit)
    if not (settings.correct_drift or suspect):
        return spectra, acquisition, False
    aligned, drift = registered(spectra, acquisition.fit)
    again = survey(aligned, settings)
    if not settings.correct_drift and again.misfits.least > acquisition.misfits.least - CHOICE.min_drift_misfit_gain:
        return spectra, acquisition, False
    if settings.correct_drift is False:
        warning = messages.DRIFT(pixels=drift)
        return spectra, replace(acquisition, warnings=(warning, *acquisition.warnings)), False
    return aligned, again, True


def follow_focus(evidence: StackEvidence, microscope: PhaseMicroscope, focus: float, reference: float) -> float:
    """Return the focus of another frame, if the typical one has it at `focus` and fits best at `reference`."""
    if not evidence.count:
        return focus
    best = fit_optics(evidence, microscope, fit_source=False)
    has_moved = _rules_out(evidence, best, reference, OPTICS_SEARCH.clear_nats / 2)
    return focus + best.focus - reference if has_moved else focus


def condenser_na(microscope: PhaseMicroscope, settings: PhaseSettings) -> float:
    """Return the numerical aperture of the microscope's source."""
    return microscope.source * settings.wavelength / settings.pixel_size


def _may_be_open(evidence: StackEvidence, coherent: OpticsFit, settings: PhaseSettings) -> bool:
    """Return whether an ordinary condenser would explain the planes as well, and would give another phase."""
    source = min(
        CHOICE.ordinary_condenser_na * settings.pixel_size / settings.wavelength, coherent.microscope.pupil / 2
    )
    ordinary = coherent.with_source(source)
    excess = cost_of(evidence, ordinary.microscope, ordinary.focus) - coherent.cost
    return (
        excess < OPTICS_SEARCH.clear_nats
        and CHOICE.likelihood_weight * excess * evidence.count < CHOICE.condenser_price_in_all
        and _phase_change(evidence, coherent, ordinary) > CHOICE.min_phase_change
    )


def _doubts_about_focus(evidence: StackEvidence, fit: OpticsFit) -> Iterator[Remark]:
    """Warn if two planes do not show the focus, or if the specimen mostly absorbs and focuses no light."""
    if len(evidence.z) == 2 and not pair_shows_focus(evidence, fit):
        yield messages.FOCUS_UNKNOWN(focus=fit.focus)
    elif not evidence.is_lens and evidence.absorbed_share(fit.microscope, fit.focus) > CHOICE.max_absorbed_share:
        yield messages.MOSTLY_ABSORBING(focus=fit.focus)


def _listed_focus(evidence: StackEvidence, settings: PhaseSettings) -> float | None:
    """Return 0 if positions are listed from the focus, and None if none are or they lie so far off as a stage's."""
    z = evidence.z
    return 0.0 if settings.z is not None and abs(np.clip(0, z.min(), z.max())) <= np.ptp(z) else None


def _with_simplest_focus(evidence: StackEvidence, fit: OpticsFit, settings: PhaseSettings) -> OpticsFit:
    """Return the fit with the focus of the listed positions, unless the images clearly disagree."""
    z = evidence.z
    # Positions that begin at 0 may only count from the first plane.
    is_missed = not z.min() < 0 < z.max() and side_of(fit.focus, z) not in (0, side_of(0, z))
    if _listed_focus(evidence, settings) is None or is_missed:
        return fit
    is_near = abs(fit.focus) < np.diff(np.unique(z)).min() / 4
    return replace(fit, focus=0.0) if is_near or not _rules_out(evidence, fit, 0.0, OPTICS_SEARCH.clear_nats) else fit


def _rules_out(evidence: StackEvidence, fit: OpticsFit, focus: float, nats: float) -> bool:
    """Return whether `focus` costs so much more than that of the `fit`. With a lens, only their distance tells."""
    if evidence.is_lens:
        return abs(focus - fit.focus) > CHOICE.lens_focus_error_steps * median_step(evidence.z)
    return cost_of(evidence, fit.microscope, focus) > cost_of(evidence, fit.microscope, fit.focus) + nats


def _band_errors(evidence: StackEvidence, used: OpticsFit, other: OpticsFit) -> np.ndarray:
    """Return the share by which each band would come out too weak or too strong, if the `other` fit were true."""
    rings = evidence.rings
    assumed, true = (fit.microscope.response(rings.radius, evidence.z - fit.focus).phase for fit in (used, other))
    gain = rings.band_means((assumed * true).sum(0)) / np.maximum(rings.band_means((assumed**2).sum(0)), 1e-12)
    return np.abs(gain - 1).clip(0, 1)


def _detail_change(evidence: StackEvidence, used: OpticsFit, other: OpticsFit) -> float:
    """Return the mean of those shares over the informative coefficients, most of which are fine detail."""
    return float(_band_errors(evidence, used, other) @ evidence.shares)


def _phase_change(evidence: StackEvidence, used: OpticsFit, other: OpticsFit) -> float:
    """Return the root-mean-square error of the whole phase, as a share of it, if the `other` fit were true."""
    radius, power = evidence.rings.radius, evidence.powers(used.microscope, used.focus).phase
    variances = evidence.rings.band_means(np.interp(radius, RADII, power) * radius**2) * evidence.informative
    return math.sqrt(np.average(_band_errors(evidence, used, other) ** 2, weights=variances))
