"""These checks warn of what may make a volume wrong. They never change it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...core.messages import Remark
from ...numerics.binning import whole_blocks
from ..phase import messages as phase_messages
from ..phase.acquisition import condenser_na
from ..phase.checks import check_condenser
from ..phase.likelihood import StackEvidence
from ..phase.optics import PhaseMicroscope
from ..phase.preprocessing import ContrastPlanes
from ..phase.problem import StackSpectra, peak_contrasts
from . import messages
from .likelihood import VolumeLikelihood, fit_condenser
from .settings import IndexSettings
from .solver import VOLUME_REGULARIZATION


@dataclass(frozen=True)
class VolumeWarningLimits:
    """Sets when a volume is warned of. All values are empirical.

    A tighter limit catches more wrong results, and warns of more sound ones.
    """

    min_condenser_na: float = 0.17
    """Under a narrower condenser, a cell comes out more than twice as tall as it is."""
    max_undersampling: float = 2.5
    """The z step may be this many times what the sampling theorem asks for the objective's finest detail."""
    max_unexplained_share: float = 0.25
    """This share of the contrast may be such as no weak specimen causes."""
    max_condenser_ratio: float = 1.12
    """A condenser that was entered may differ from the fitted one by this factor, which changes the mass by a fifth."""
    min_condenser_gain_nats: float = 0.01
    """It is doubted only if the fitted one lowers the cost by this much."""
    max_lean: float = 0.2
    """The image may move sideways with the focus as under light that is tilted by this share of the objective's NA.
    A lone cell at the frame's edge seems to move by over half of that."""
    max_gathered: float = 0.42
    """The specimen may focus this much contrast onto a plane, as a round cell of about 4 rad does."""
    max_core_index: float = 0.033
    """The excess index of the cells' cores, Σn³/Σn², may be so high. A true one of 0.05 gives that, and beyond it the
    mass of a small cell is over a fifth too high. A plain mean would fall as the false tails grow."""
    max_share_at_ends: float = 0.35
    """The two slices at each end may hold this share of the mass of the fullest. The outermost alone is too light."""
    min_gain_within_nats: float = 0.07
    """A specimen within the stack must be this much more likely, per coefficient, than one beyond either end.
    Sound stacks gain 0.2 to 0.5, and 0.1 at sixty photons."""


VOLUME_LIMITS = VolumeWarningLimits()
_BLOCK_PX = 4


def check_optics(
    spectra: StackSpectra, likelihood: VolumeLikelihood, settings: IndexSettings, *, is_fitted: bool
) -> Iterator[Remark]:
    """Yield the warnings about the optics. A fault that explains the later ones ends the list."""
    evidence, planes = spectra.evidence, settings.of_planes()
    microscope = PhaseMicroscope.of(planes)
    # The light's own axial frequency differs by at most this lag between the middle and the rim of the pupil.
    finest_step = float(np.pi / microscope.lag(microscope.pupil))
    if settings.z_step > VOLUME_LIMITS.max_undersampling * finest_step:
        yield messages.COARSE_STEPS(times=settings.z_step / finest_step, step=finest_step)
        return
    if not evidence.count:
        yield phase_messages.NO_SPECIMEN()
        return
    better = None if is_fitted else _better_condenser(evidence, microscope, settings.z_step)
    drift = _drift_per_plane(spectra.planes.contrast)
    if likelihood.unexplained > VOLUME_LIMITS.max_unexplained_share and not better:
        yield messages.POOR_FIT(share=likelihood.unexplained)
    elif _may_miss_specimen(evidence, better or microscope, settings.z_step):
        yield messages.CUT_OFF(end="first or last")
    elif drift > VOLUME_LIMITS.max_lean * replace(microscope, source=microscope.pupil).blur_radius(settings.z_step):
        yield messages.LEANING(pixels=drift * (len(evidence.z) - 1))
    elif better:
        yield phase_messages.CONDENSER_DIFFERS(fitted=condenser_na(better, planes), entered=settings.na_illumination)
    elif (settings.na_illumination or 0) < VOLUME_LIMITS.min_condenser_na:
        yield messages.NARROW_CONDENSER(na=settings.na_illumination)
    else:
        yield from check_condenser(microscope)


def _may_miss_specimen(evidence: StackEvidence, microscope: PhaseMicroscope, z_step: float) -> bool:
    """Return whether a specimen beyond an end of the stack would explain the planes about as well as one within.

    The volume is no judge of that, since it has to put all contrast down to something inside.
    """
    length = round(np.ptp(evidence.z) / z_step) + 1
    before, within, after = (
        VolumeLikelihood.where_informative(evidence, microscope, z_step, shift).cost for shift in (-length, 0, length)
    )
    return min(before, after) < within + VOLUME_LIMITS.min_gain_within_nats


def _drift_per_plane(contrast: np.ndarray) -> float:
    """Return the pixels by which the image moves from one plane to the next, by the equation of optical flow."""
    blocks = whole_blocks(contrast, _BLOCK_PX)
    if min(blocks.shape) < 3:
        return 0.0
    blocks -= blocks.mean(0)
    change, speeds = np.diff(blocks, axis=0), []
    for slopes in np.gradient(blocks, axis=(1, 2)):
        # Slopes of different planes share no noise, which would lower the speed.
        shared = float(np.vdot(slopes[1:], slopes[:-1]))
        speeds.append(np.vdot(change, slopes[1:] + slopes[:-1]) / (2 * shared) if shared > 0 else 0.0)
    return _BLOCK_PX * math.hypot(*speeds)


def _better_condenser(evidence: StackEvidence, entered: PhaseMicroscope, z_step: float) -> PhaseMicroscope | None:
    """Return the fitted condenser, if it is far from the one that was `entered` and clearly more likely."""
    ratio = VOLUME_LIMITS.max_condenser_ratio

    def cost(source: float, shift: int = 0) -> float:
        microscope = replace(entered, source=min(source, entered.pupil))
        return VolumeLikelihood.where_informative(evidence, microscope, z_step, shift).cost

    own = cost(entered.source)
    if entered.source and min(cost(entered.source * ratio), cost(entered.source / ratio)) > own:
        return None
    fitted = fit_condenser(evidence, entered, z_step)
    is_near = entered.source / ratio < fitted.source < entered.source * ratio
    # A specimen that an end of the stack cuts also looks like a wider condenser.
    own = min(own, *(cost(entered.source, way * len(evidence.z) // 2) for way in (-1, 1)))
    return None if is_near or cost(fitted.source) > own - VOLUME_LIMITS.min_condenser_gain_nats else fitted


def check_volume(volume: np.ndarray, planes: ContrastPlanes, microscope: PhaseMicroscope) -> Iterator[Remark]:
    """Warn of a specimen that is too strong or dense for the model, or that the ends of the stack cut off."""
    if (gathered := float(np.ptp(peak_contrasts(planes, microscope)))) > VOLUME_LIMITS.max_gathered:
        yield messages.TOO_STRONG(times=math.exp(gathered))
        return
    sample = np.abs(volume[:, ::2, ::2])
    if (
        index := float(np.vdot(sample, sample**2) / max(np.vdot(sample, sample), 1e-30))
    ) > VOLUME_LIMITS.max_core_index:
        yield messages.TOO_DENSE(index=index)
        return
    masses = sample.sum((1, 2), where=sample > VOLUME_REGULARIZATION.specimen_index)
    first, last = masses[:2].max(), masses[-2:].max()
    if max(first, last) > VOLUME_LIMITS.max_share_at_ends * masses.max():
        yield messages.CUT_OFF(end="first" if first > last else "last")
