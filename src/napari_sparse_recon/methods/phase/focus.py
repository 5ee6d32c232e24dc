"""The focus is sought where the planes say that it can be, which may be outside the stack.

Far from the focus, an open condenser blurs the contrast away and even reverses it. Some plane of a stack that misses
the focus then looks like the focus of a smooth specimen. But a true focus has two marks that need no model: the images
change fastest there, and a transparent specimen has no broad contrast there. If a stack shows neither, a focus outside
it is as likely as one within, and the likelihood decides.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .fitting import OPTICS_SEARCH, OpticsFit, best_fit, costs_of, median_step, thinned
from .likelihood import StackEvidence
from .optics import PhaseMicroscope

_FEWEST_BROAD_RINGS = 3
"""So many rings count as broad, however far apart the planes are."""


@dataclass(frozen=True)
class FocusSearch:
    """Sets where the focus is sought. All values are empirical."""

    foci_inside: int = 16
    """A stack with fewer planes gets about this many foci within it. More are slower, and miss fewer."""
    foci_outside: int = 7
    """Each side of the stack gets this many, with the same trade-off."""
    foci_beyond_open_end: int = 24
    """A side where the focus may well lie gets this many. Far planes fix the product of the defocus and the condenser's
    NA so closely that fewer step over the best fit."""
    reach_in_stack_lengths: float = 2
    """They lie up to this far from it."""
    min_rate_lead: float = 0.3
    """The images change clearly faster where the logarithm of the power of their change is greater by this much. Lower
    takes chance for a focus, and higher asks the likelihood more often."""
    max_flat_share: float = 0.05
    """A plane is flat if it has less than this share of the planes' mean power of broad contrast. The blurred planes of
    a stack that misses the focus keep a tenth or more."""
    min_bent_share: float = 0.2
    """Planes that change along a straight line in z fit any focus, and dust would then pass for a missed one. If less
    than this share of their change leaves that line, only the flattest z can put the focus outside the stack. Planes
    that are blurred far from the focus have a third or more."""
    band_size_exponent: float = 0.5
    """In judging whether the focus is missed, a band counts as this power of its size. Higher leans on fine detail,
    which the thickness of a cell blurs as defocus does, and lower on the illumination."""
    steady_cost_nats: float = 1
    """In that judgement, a fit that puts all contrast down to absorption and dust costs this much more. Higher finds
    more misses, and doubts more stained specimens."""
    agreement_steps: float = 0.125
    """If the most likely focus of a strong specimen is within this share of a z step of the flattest, the specimen is
    clear, and the flattest is the more exact. Higher lets absorption shift the focus."""
    max_transport_lag_rad: float = 1.0
    """The least contrast is sought at the frequencies that lag by less through the stack. Higher takes in fringes,
    which a condenser blurs away in the farthest planes, and lower leans on the illumination."""


FOCUS = FocusSearch()


class FocusCandidates(NamedTuple):
    """Holds the foci to try, and the z of least broad contrast if the specimen is so strong that it guides them."""

    foci: np.ndarray
    flattest: float | None = None

    def best_fit(
        self, evidence: StackEvidence, microscope: PhaseMicroscope, *, fit_source: bool, zooms: int = 5
    ) -> OpticsFit:
        """Return the most likely optics with a focus among these."""
        fit = best_fit(evidence, microscope, self.foci, fit_source=fit_source, zooms=zooms)
        if self.flattest is None or abs(fit.focus - self.flattest) > FOCUS.agreement_steps * median_step(evidence.z):
            return fit
        return replace(fit, focus=self.flattest)


def focus_candidates(
    evidence: StackEvidence, microscope: PhaseMicroscope, *, fit_source: bool, focus: float | None = None
) -> FocusCandidates:
    """Return where to seek the focus. One that is given is the only candidate.

    The linear model takes a strong specimen for an absorber at some other focus. So that is sought at most halfway from
    the flattest z to where the light is gathered, and a lens gets the flattest itself.
    """
    if focus is not None:
        return FocusCandidates(np.array([focus]))
    flattest, flat_share = _least_contrast(evidence, microscope)
    sides = _open_sides(evidence) if flat_share > FOCUS.max_flat_share else []
    flattest_side = side_of(flattest, evidence.z)
    is_straight = bool(sides) and _bent_share(evidence) < FOCUS.min_bent_share
    if evidence.is_strong and sides == [flattest_side]:
        side = flattest_side
    else:
        side = _likeliest_side(evidence, microscope, sides, fit_source) if sides and not is_straight else 0
    foci = _foci_beyond(evidence.z, side, FOCUS.foci_beyond_open_end) if side else _all_foci(evidence.z)
    if is_straight and not flattest_side:
        foci = np.unique(foci.clip(evidence.z.min(), evidence.z.max()))
    if not evidence.is_strong or side not in (0, flattest_side):
        return FocusCandidates(foci)
    reach = 0 if evidence.is_lens else abs(evidence.z[evidence.peaks.argmax()] - flattest) / 2
    return FocusCandidates(np.unique(foci.clip(flattest - reach, flattest + reach)), flattest)


def fit_optics(
    evidence: StackEvidence,
    microscope: PhaseMicroscope,
    *,
    fit_source: bool,
    focus: float | None = None,
    zooms: int = 5,
) -> OpticsFit:
    """Return the most likely optics. A `focus` that is given stays."""
    candidates = focus_candidates(evidence, microscope, fit_source=fit_source, focus=focus)
    return candidates.best_fit(evidence, microscope, fit_source=fit_source, zooms=zooms)


def pair_shows_focus(evidence: StackEvidence, fit: OpticsFit) -> bool:
    """Return whether two planes lie about the focus, and few foci explain them nearly as well as the `fit` does.

    Broad contrast changes sign at the focus. A mix of two unrelated planes has half their power, so planes that cancel
    less than that are on the same side of it.
    """
    foci = np.append(_all_foci(evidence.z), fit.focus)
    costs = costs_of(evidence, fit.microscope, foci)
    spread = np.ptp(foci[costs <= costs[-1] + OPTICS_SEARCH.clear_nats])
    return spread <= np.ptp(evidence.z) / 3 and _least_contrast(evidence, fit.microscope)[1] < 1 / 2


def side_of(focus: float, z: np.ndarray) -> int:
    """Return -1 or 1 if a plane that would carry the stack on, below or above, is nearest to the focus, and else 0."""
    half_step = 0.499 * median_step(z)  # so that a search that ends at its last focus within counts as outside
    return int(focus > z.max() + half_step) - int(focus < z.min() - half_step)


def _all_foci(z: np.ndarray) -> np.ndarray:
    """Return foci below, within and above a stack, in order."""
    below, above = (_foci_beyond(z, side, FOCUS.foci_outside) for side in (-1, 1))
    return np.concatenate([below, _foci_within(z), above])


def _foci_within(z: np.ndarray) -> np.ndarray:
    """Return foci within a stack. Its planes are some, for the cost dips narrowly at a flat one."""
    levels, step = np.unique(z), median_step(z)
    count = (len(levels) - 1) * max(1, FOCUS.foci_inside // len(levels)) + 1
    within = np.interp(np.linspace(0, len(levels) - 1, count), range(len(levels)), levels)
    return np.r_[levels[0] - step / 2, within, levels[-1] + step / 2]


def _foci_beyond(z: np.ndarray, side: int, count: int) -> np.ndarray:
    """Return so many foci on one `side` of a stack, in order."""
    gaps = np.geomspace(median_step(z), FOCUS.reach_in_stack_lengths * np.ptp(z), count)
    return z.max() + gaps if side > 0 else z.min() - gaps[::-1]


def _open_sides(evidence: StackEvidence) -> list[int]:
    """Return the sides, -1 below and 1 above, at whose end of the stack the images change about as fast as anywhere."""
    z, change = _change_between_planes(thinned(evidence))
    if len(z) < 3:  # two planes fit any focus
        return []
    # The change levels off across a long gap, so a short gap must not lead by its rate alone.
    rate = change - 2 * np.log(np.diff(z))
    leads = {side: np.minimum(change - change[end], rate - rate[end]).max() for side, end in ((-1, 0), (1, -1))}
    return [side for side, lead in leads.items() if lead < FOCUS.min_rate_lead]


def _likeliest_side(evidence: StackEvidence, microscope: PhaseMicroscope, sides: list[int], fit_source: bool) -> int:
    """Return the one of these `sides` beyond which a focus explains the planes best, or 0 if one within them does."""
    z, evidence = evidence.z, replace(thinned(evidence), size_exponent=FOCUS.band_size_exponent)

    def cost(side: int) -> float:
        foci = _foci_beyond(z, side, FOCUS.foci_beyond_open_end) if side else _foci_within(z)
        fit = best_fit(evidence, microscope, foci, fit_source=fit_source, zooms=2)
        steady = evidence.steady_share(fit.microscope, fit.focus)
        return fit.cost - OPTICS_SEARCH.outside_cost_nats * abs(side) + FOCUS.steady_cost_nats * steady

    return min((0, *sides), key=cost)


def _bent_share(evidence: StackEvidence) -> float:
    """Return the share of the change between the planes, beyond the noise, that a straight line in z leaves."""
    z = evidence.z - evidence.z.mean()
    changing = (len(z) - 1) * (evidence.changing - evidence.white)
    straight = evidence.rings.band_means(evidence.covariances @ z @ z / (z @ z)) - evidence.white
    weights = replace(evidence, size_exponent=FOCUS.band_size_exponent).shares
    return float((1 - straight / np.maximum(changing, 1e-30)).clip(0, 1) @ weights)


def _change_between_planes(evidence: StackEvidence) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct z in order, and the log power of the change between them, averaged over the bands."""
    z, planes = np.unique(evidence.z, return_index=True)
    differences = np.diff(np.eye(len(evidence.z))[planes], axis=0)
    powers = evidence.rings.band_means(np.einsum("rgk,gk->gr", differences @ evidence.covariances, differences))
    weights = replace(evidence, size_exponent=FOCUS.band_size_exponent).shares
    return z, np.log(np.maximum(powers, evidence.white)) @ weights


def _least_contrast(evidence: StackEvidence, microscope: PhaseMicroscope) -> tuple[float, float]:
    """Return the z of least broad contrast, and the power there over the planes' mean.

    It is the focus of a transparent specimen of any strength. Broad contrast follows the transport of intensity, so it
    is linear between the planes, and a little beyond them.
    """
    radius = evidence.rings.radius
    broad = np.ptp(evidence.z) * microscope.lag(radius) < FOCUS.max_transport_lag_rad
    broad[:_FEWEST_BROAD_RINGS] = True
    z, change = _change_between_planes(evidence)
    planes = np.unique(evidence.z, return_index=True)[1]
    gram = np.tensordot(broad * radius * np.gradient(radius), evidence.covariances, 1)[planes][:, planes] + 1e-300
    # A plane that is only blurred flat hardly changes, so its contrast is set against the faster change beside it.
    rate = change - 2 * np.log(np.diff(z))
    own = int(np.argmin(np.log(np.diag(gram)) - np.maximum(np.r_[rate[0], rate], np.r_[rate, rate[-1]])))
    # Mixing two planes always cancels some noise, so look only beside that plane.
    beside = [each for each in (own - 1, own + 1) if 0 <= each < len(z)]
    slopes = gram[own, own] - gram[own, beside]
    curvatures = np.maximum(slopes + gram[beside, beside] - gram[own, beside], 1e-300)
    shares = (slopes / curvatures).clip(0 if len(beside) == 2 else -len(z), 1)
    best = np.argmax(shares * slopes)
    within = max(shares[best], 0)
    least = gram[own, own] - 2 * within * slopes[best] + within**2 * curvatures[best]
    return float(z[own] + shares[best] * (z[beside[best]] - z[own])), float(least / np.diag(gram).mean())
