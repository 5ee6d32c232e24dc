"""One frame as the solvers see it: on a grid, in units of its noise, and without its blemishes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .camera import Camera, leave_out_blemishes
from .detail import Detail, map_detail
from .grid import Grid
from .light import LightKeeper
from .margins import bridged
from .psf import Psf
from .settings import DeconvolutionSettings


@dataclass(frozen=True, eq=False)
class Model:
    """What is decided once for a channel."""

    psf: Psf
    camera: Camera
    pull: float = 1.0
    variance: float = 1.0
    """Both are typical values of the maps in `Detail`."""
    damping: float = 1.0
    """The best weight on the squares of the prior's derivatives."""
    derivative: float = 1.0
    """The size of a typical one."""
    stop: float | None = None
    """Richardson-Lucy's iterations, if they are the same all over the field."""


class Problem:
    """Its `data` are a blurred scene plus what is `added`, and noise. They are NaN where nothing was measured."""

    def __init__(self, image: np.ndarray, settings: DeconvolutionSettings, model: Model) -> None:
        """The `image` is overwritten."""
        self.settings, self.model, camera = settings, model, model.camera
        self.blemishes = leave_out_blemishes(image, settings)
        self.notes = self.blemishes.notes()
        self.grid = Grid.around(image.shape, model.psf, settings)
        self.blur = self.grid.blur(model.psf.values)
        self.dark = camera.scaled(camera.offset)
        """The value of a scene without light."""
        self.clipped: np.ndarray | None = None
        saturation = self.blemishes.saturation
        clipped = None if saturation is None else image >= saturation
        camera.normalize(image)
        if clipped is not None and saturation is not None:
            image[clipped], self.clipped = camera.light_at(saturation), self.grid.measurements(clipped, False)
        self.data = self.grid.measurements(image)
        # Beyond the planes of a deep grid the scene is dark, and dark is not 0.
        self.added = (self.dark * (1 - self.blur.plane_gains())).astype(np.float32) if self.grid.is_deep else None

    @cached_property
    def image_grid(self) -> Grid:
        """Without upsampling."""
        plain = self.settings.model_copy(update={"upsample": 1})
        return Grid.around(self.grid.sample(self.data).shape, self.model.psf, plain)

    @property
    def spacing(self) -> list[float]:
        """The sides of the grid's voxels, in units of the image's shortest."""
        sides = self.settings.spacing(self.data.ndim)
        return [side / factor for side, factor in zip(sides, self.grid.factors, strict=True)]

    def detail(self) -> Detail:
        """On the `image_grid`."""
        grid, image = self.image_grid, self.grid.sample(self.data)
        transfer = (self.blur if grid == self.grid else grid.blur(self.model.psf.values)).transfer
        spacing, seen = self.settings.spacing(image.ndim), grid.measurements(~np.isnan(image), False)
        detail = map_detail(
            bridged(image, grid, self.model.psf), seen, self.model.camera.counts, grid, transfer, spacing
        )
        if grid.is_deep:
            detail.pilot[...] += np.float32(self.dark * (1 - 1 / transfer.flat[0].real))
        return detail

    def predict(self, x: np.ndarray, lowest: float) -> np.ndarray:
        """What the scene x, raised to the `lowest` value, would have given without noise."""
        spectrum = self.grid.fourier.forward(np.maximum(x, np.float32(lowest))[None])
        blurred = self.grid.fourier.inverse(self.blur.multiply(spectrum, spectrum))[0]
        if self.added is not None:
            blurred.reshape(len(blurred), -1)[...] += self.added.reshape(len(blurred), -1)
        return blurred

    def outputs(self, x: np.ndarray, lowest: float) -> dict[str, np.ndarray]:
        """In the image's units, of a scene that is kept at or above the `lowest` value."""
        camera, grid, built = self.model.camera, self.grid, {}
        if self.settings.keep_light:
            x = self._keeper.restore(x, self._keeper.sums(self.predict(x, lowest)), lowest)
        if self.settings.residual:
            residual = grid.sample(self.data) - grid.sample(self.predict(x, lowest))
            if self.clipped is not None:
                residual[grid.sample(self.clipped) & (residual < 0)] = 0
            built["residual"] = np.nan_to_num(residual, copy=False) * np.float32(camera.level)
        scene = grid.crop(x) * np.float32(camera.level)
        scene += np.float32(camera.mean)
        np.maximum(scene, np.float32(camera.offset if lowest == self.dark else -np.inf), out=scene)
        return built | {"data": self.blemishes.restore_fills(scene, grid.factors)}

    @cached_property
    def _keeper(self) -> LightKeeper:
        return LightKeeper(
            self.data, self.clipped, self.dark, self.model.psf, self.model.camera.counts, is_deep=self.grid.is_deep
        )
