"""The settings of phase retrieval."""

from typing import ClassVar, Literal, Self

from pydantic import model_validator

from ...core.checks import ELECTRON_WAVELENGTHS, check_wavelength
from ...core.settings import Boundary, Limits, ScreenedSettings, WeightedSettings, setting

PhaseMethod = Literal["transfer-tv", "composite-tv", "composite-tikhonov", "tie-tv", "tie-tikhonov"]
_TRANSFER = {"method": ("transfer-tv",)}
_LONGEST_LIGHT_IN_METRES = 1.6e-6
"""A wavelength up to this number may be that of light, entered in metres."""
_FINEST_LIGHT_PIXEL = 0.02
"""No light microscope has pixels of fewer µm."""
_X_RAYS = 0.1
"""Below this wavelength in µm, no pixel is doubted for being large."""
_LARGE_PIXEL, _FRESNEL_ZONES = 20, 10
"""A pixel is doubted if it is larger both than the first, in µm, and than so many Fresnel zones."""


class PhaseSettings(ScreenedSettings, WeightedSettings):
    """Holds what the user may set for phase retrieval."""

    limits: ClassVar[Limits] = {
        "z": (0, 1e9),
        "focus": (0, 1e9),
        "na": (1e-6, 4),
        "na_illumination": (0, 4),
        "gamma": (0.1, 5),
    }

    method: PhaseMethod = setting(
        "transfer-tv",
        "transfer-tv fits all planes with wave optics. composite-* joins a near and a far pair of planes, and tie-* "
        "uses the near pair alone.",
        basic=True,
    )
    wavelength: float = setting(..., "Wavelength of the light in vacuum, such as 0.55 µm.", unit="µm", basic=True, gt=0)
    pixel_size: float = setting(..., "Size of a pixel in the specimen.", unit="µm", basic=True, gt=0)
    z_step: float | None = setting(
        None, "Distance between evenly spaced planes.", label="Z step", unit="µm", basic=True, blank="needed"
    )
    z: tuple[float, ...] | None = setting(
        None,
        "Position of each plane, increasing in the direction that the light travels. It takes the place of the z step.",
        label="Z positions",
        unit="µm",
        blank="from the step",
    )
    na: float | None = setting(
        None, "Numerical aperture of the objective.", label="NA", basic=True, blank="unlimited", gt=0
    )
    na_illumination: float | None = setting(
        None,
        "Numerical aperture of the condenser; 0 is coherent light.",
        label="Condenser NA",
        basic=True,
        blank="fitted",
        ge=0,
    )
    offset: float | None = setting(
        None,
        "What the camera reads with no light. Left in, it scales the phase down. The data reveal only a large one.",
        label="Camera offset",
        blank="from the noise",
    )
    gamma: float | None = setting(
        None,
        "The light is this power of the stored values: 2.2 for most photographs, and 1 for raw counts.",
        blank="none",
        gt=0,
    )
    is_picture: bool = setting(
        False, "The planes were saved as JPEG, PNG or BMP, so warn unless the gamma is known.", label="From pictures"
    )
    medium_index: float = setting(
        1.0, "Refractive index of the medium in which z is measured: that of the objective's immersion.", ge=1, le=4
    )
    focus: float | None = setting(
        None,
        "The z at which the specimen is in focus. With a z step, the first plane is at 0.",
        unit="µm",
        blank="fitted to each frame",
    )
    sign: Literal["auto", "keep", "flip"] = setting(
        "auto",
        "flip inverts the phase, as if z ran the other way. auto trusts z positions; given only a step, whose "
        "direction files do not record, it makes the specimen stand above the background.",
    )
    correct_drift: bool | None = setting(
        None, "Measure and undo sideways drift between the planes. auto does so if they then fit better."
    )
    remove_tilt: bool = setting(
        True,
        "Subtract a plane fitted to the background. Defocus hardly measures tilt, so it is mostly error.",
        when={"boundary": ("open",)},
    )
    refine: Literal["auto", "always", "never"] = setting(
        "auto",
        "Go on from the linear model to full wave propagation. auto does so if a trial fits better, and for a strong "
        "specimen in coherent light.",
        when=_TRANSFER,
    )
    residual: bool = setting(False, "Also return what the model leaves unexplained, as a fraction of the background.")
    absorption: bool = setting(False, "Also return the share of the light that the specimen absorbs.")
    optical_path: bool = setting(False, "Also return the optical path difference, in nm.")
    boundary: Boundary = setting("open", "periodic wraps the edges around, as the published simulations do.")

    @model_validator(mode="after")
    def _check_optics(self) -> Self:
        if not self._is_electron_wave():
            check_wavelength(self.wavelength)
        if self.z is None and not self.z_step:
            raise ValueError("z is needed: give the position of each plane, or a z_step other than 0, in µm.")
        if self.z is not None and len(set(self.z)) < 2:
            raise ValueError(f"z must hold at least two different positions, not {list(self.z)}.")
        for name in ("na", "na_illumination"):
            if (getattr(self, name) or 0) > self.medium_index:
                raise ValueError(
                    f"{name} {getattr(self, name):g} exceeds medium_index {self.medium_index:g}: lower it, or give the "
                    "index of the immersion medium."
                )
        return self

    def _is_electron_wave(self) -> bool:
        """Tell electrons from light in metres: the wavelengths are like numbers, but their pixels are far smaller."""
        if not ELECTRON_WAVELENGTHS[0] <= self.wavelength <= ELECTRON_WAVELENGTHS[1]:
            return False
        return self.wavelength > _LONGEST_LIGHT_IN_METRES or self.pixel_size < _FINEST_LIGHT_PIXEL

    def check_pixel_size(self, count: int) -> None:
        """Refuse nanometres or metres. Large pixels are real if the `count` planes are far apart, or with X-rays."""
        size, z = self.pixel_size, self.positions(count)
        if size < self.wavelength / 1e3:
            raise ValueError(f"pixel_size is in µm, and {size:g} is far below the wavelength: is it in metres?")
        if self.wavelength > _X_RAYS and size > max(
            _LARGE_PIXEL, _FRESNEL_ZONES * (self.wavelength * (max(z) - min(z))) ** 0.5
        ):
            raise ValueError(f"pixel_size is in µm, and {size:g} is too large for this defocus: is it in nanometres?")

    def positions(self, count: int) -> tuple[float, ...]:
        """Return the z of each of `count` planes, in µm."""
        return self.z or tuple(index * (self.z_step or 0) for index in range(count))
