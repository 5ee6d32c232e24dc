"""The settings of MRI and CT."""

from typing import ClassVar, Literal

from ...core.settings import Limits, ScreenedSettings, setting
from ..priors import PRIORS, PriorSettings

FourierMethod = Literal["tv", "hdtv", "huber", "student-t", "tikhonov", "zero-filled"]
SinogramMethod = Literal["tv", "hdtv", "huber", "student-t", "tikhonov", "back-projection"]
Domain = Literal["auto", "k-space", "image"]
Shift = Literal["auto", "both", "k-space", "none"]
Pattern = Literal["measured", "radial", "variable-density"]
Values = Literal["auto", "counts", "line-integrals"]
Window = Literal["ramp", "shepp-logan", "hann"]

_REGULARIZED = {"method": PRIORS}
_PRIORS_HELP = (
    "tv and student-t suit flat regions with sharp edges, hdtv and huber smooth anatomy, and tikhonov is linear."
)


class UndersampledSettings(ScreenedSettings, PriorSettings):
    """This holds the settings that MRI and CT share."""

    weight: float | None = setting(
        None, "Regularisation weight. It ignores the intensity scale, and larger is smoother.", when=_REGULARIZED, gt=0
    )
    noise_level: float | None = setting(
        None, "Standard deviation of the noise in one measured number.", when=_REGULARIZED, gt=0
    )
    residual: bool = setting(False, "Also return what the result leaves unexplained, which should be noise.")


class FourierSettings(UndersampledSettings):
    """This holds what the user may set for MRI."""

    limits: ClassVar[Limits] = {"fraction": (1e-6, 1), "aspect": (1e-3, 1e3)}

    method: FourierMethod = setting("tv", f"{_PRIORS_HELP} zero-filled is the baseline.", basic=True)
    pattern: Pattern = setting(
        "measured",
        "measured uses every sample that the mask allows or, with no mask, that is not zero. The others keep only "
        "some of those, to try out a faster scan.",
        label="Sampling",
        basic=True,
    )
    lines: int = setting(40, "Number of radial lines.", basic=True, when={"pattern": ("radial",)}, ge=1, le=10_000)
    fraction: float = setting(
        0.25, "Share of k-space to keep.", basic=True, when={"pattern": ("variable-density",)}, gt=0, le=1
    )
    seed: int = setting(0, "Chooses the random samples.", when={"pattern": ("variable-density",)}, ge=0)
    domain: Domain = setting(
        "auto", "An image is transformed to k-space first. auto takes complex input for k-space.", label="Input is"
    )
    shift: Shift = setting(
        "auto",
        "Which origins are in the middle of their arrays rather than at index 0: those of both k-space and the image, "
        "of k-space only, or none. auto cuts the image open where it is dark, or where it has a jump.",
    )
    slices: bool = setting(False, "Z counts separate 2-D slices, and is not a third axis of k-space.")
    aspect: float = setting(1.0, "The image's z step over its pixel size.", label="Z aspect", gt=0)


class SinogramSettings(UndersampledSettings):
    """This holds what the user may set for CT."""

    limits: ClassVar[Limits] = {"angles": (0, 1e6), "arc": (1e-3, 1e6), "center": (0, 1e6)}

    method: SinogramMethod = setting("tv", f"{_PRIORS_HELP} back-projection is the filtered baseline.", basic=True)
    angles: tuple[float, ...] | None = setting(
        None, "The angle of each projection.", unit="°", basic=True, blank="evenly spaced"
    )
    arc: float | None = setting(
        None,
        "The arc that evenly spaced angles cover, from 0 and without its end. The data tell 180 from 360.",
        unit="°",
        basic=True,
        blank="fitted",
    )
    angle_axis: Literal["auto", "X", "Y"] = setting(
        "auto",
        "X if each column is a projection, as in scikit-image, and Y if each row is. auto goes by the number of "
        "angles, or else by the data.",
    )
    center: float | None = setting(
        None, "The detector bin on which the axis of rotation falls.", unit="px", basic=True, blank="fitted"
    )
    find_center: bool = setting(True, "With no center given, find it from the projections. Otherwise it is the middle.")
    values: Values = setting(
        "auto",
        "Counts are divided by the flat field, or by the air beside the object, and their logarithm is taken. auto "
        "takes a sinogram for counts if it has a flat or dark field, or is brightest at the detector's ends.",
    )
    remove_rings: bool | None = setting(
        None, "Remove the stripes of uneven and faulty detector bins. auto does so if there are any.", basic=True
    )
    circle: bool = setting(
        True, "Return the disc that the detector sweeps. Otherwise return the square inside it, as scikit-image does."
    )
    nonnegative: bool = setting(True, "Keep the result at or above zero.", label="Non-negative", when=_REGULARIZED)
    window: Window = setting(
        "ramp", "The filter. hann is the smoothest.", label="Filter", when={"method": ("back-projection",)}
    )

    @property
    def axis_bin(self) -> float:
        """Return the `center`, once it has been resolved."""
        assert self.center is not None, "the survey resolves the center"
        return self.center
