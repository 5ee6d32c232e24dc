"""This module provides the Deconvolution widget."""

from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from ...core.calibration import CalibratedImage
from ...core.checks import as_float32
from ...core.messages import Remark, gather
from ...engine.planning.job import Job
from ...io.parts import materialize
from ...methods.deconvolution.method import Deconvolution
from ...methods.deconvolution.psf import NyquistCheck, Psf, check_sampling, make_psf, psf_source
from ...methods.deconvolution.settings import FITTED, DeconvolutionSettings
from ...samples.deconvolution import cytoskeleton, nucleus, stained_cell
from ..controls.inputs import button
from ..controls.status import StatusLabel, WarningLabel, join_notes
from ..forms.plan import SMOOTHING, SOLVER, FormPlan
from ..layers.contrast import mend_thumbnail
from ..layers.live import LayerKey, LiveLayers
from ..layers.placement import Overlay
from ..layers.reader import sample_command
from ..layers.record import ASIDE, SEPARATOR, layer_arguments
from ..layers.source import Source, default_axes, recorded_axes, source_of
from ..shell.next_steps import ExclusiveTask
from ..shell.widget import MethodWidget

open_plane_sample = sample_command(cytoskeleton)
open_volume_sample = sample_command(nucleus)
open_channels_sample = sample_command(stained_cell)

_WIDTHS = (("fwhm", "pixel_size", "px"), ("haze_radius", "pixel_size", "px"), ("fwhm_z", "z_step", "planes"))
_PLAN = FormPlan(
    facts=(
        "microscope",
        "na",
        "wavelength",
        "immersion_index",
        "sheet_thickness",
        "fwhm",
        "fwhm_z",
        "pixel_size",
        "z_step",
    ),
    groups={
        "Optics": ("sample_index", "depth", "excitation_wavelength", "pinhole", "pinhole_spacing"),
        "Fitted PSF": ("fit_cone", *FITTED, "share_psf"),
        "Measured PSF": ("psf_pixel_size", "psf_z_step", "clean_psf"),
        "Camera": ("noise", "noise_level", "offset", "saturation", "skip_fills", "skip_hot_pixels"),
        "Light": ("haze_radius", "correct_flicker", "correct_bleaching", "nonnegative", "keep_glow", "keep_light"),
        "Result": ("upsample", "upsample_axis", "resolution"),
        SMOOTHING: ("adaptive", "keep_texture"),
        SOLVER: ("stop_early",),
    },
    choices={
        "method": {"richardson-lucy": "Classic"},
        "psf_from": {
            "auto": "whatever is given",
            "optics": "the microscope",
            "gaussian": "a Gaussian",
            "image": "an image of it",
            "beads": "a field of beads",
            "none": "nowhere: only denoise",
        },
        "noise": {"gaussian": "even (Gaussian)", "poisson": "photon (Poisson)"},
    },
    labels={
        "wavelength": "Emission",
        "fwhm": "PSF width",
        "fwhm_z": "PSF height",
        "offset": "Camera offset",
        "skip_fills": "Skip blank areas",
        "keep_light": "Keep brightness",
        "keep_glow": "Prevent moats",
        "keep_texture": "Keep faint detail",
        "adaptive": "Adapt locally",
    },
)


class DeconvolvedLayers(LiveLayers):
    """These layers show a deconvolved image while it forms."""

    nouns: ClassVar = {"data": "deconvolved"}

    def layer_name(self, part: LayerKey) -> str:
        job, name = self.run.job, super().layer_name(part)
        assert isinstance(job.settings, DeconvolutionSettings)
        is_denoised = part.output == "data" and psf_source(job.settings, "psf" in job.arrays) == "none"
        return name.replace(f"deconvolved{SEPARATOR}", f"denoised{SEPARATOR}", 1) if is_denoised else name

    def show(self, part: LayerKey, array: np.ndarray, where: Overlay) -> None:
        is_new = part not in self.parts
        super().show(part, array, where)
        if is_new:
            mend_thumbnail(self.viewer, self.parts[part])


class DeconvolutionWidget(MethodWidget):
    """This widget deconvolves fluorescence images."""

    method = Deconvolution()
    plan = _PLAN
    page = "deconvolution.md"
    display = DeconvolvedLayers
    unsuitable: ClassVar = {"deconvolve": "A deconvolved image no longer has this blur and noise."}
    samples: ClassVar = {"cytoskeleton (2-D)": cytoskeleton, "nucleus (3-D)": nucleus}

    def extend(self) -> None:
        # "auto" shows the rows of every kind of PSF at once, and most people know only their objective.
        self.form.editors["psf_from"].default = "optics"
        if self.form.editors["psf_from"].get() == "auto":
            self.form.set_options({"psf_from": "optics"})
        self.form.set_options({"psf_pixel_size": None, "psf_z_step": None})
        self.form.pickers["psf"].changed.connect(self._take_psf_voxels)
        for name in ("pixel_size", "z_step"):
            self.form.editors[name].widget.changed.connect(lambda: self._take_psf_voxels(if_known=True))
        self.sampling, self.sampling_warning, self.file_warning = StatusLabel(), WarningLabel(), WarningLabel()
        for label in (self.sampling, self.sampling_warning, self.file_warning):
            self.body.addWidget(label)
        self.sampling.hide()
        self.form.changed.connect(self._check_sampling)
        self.form.changed.connect(self._show_units)
        self._show_units()
        self.psf_button = button("Show PSF", "Add the PSF, as it would be used before any refinement, as a layer.")
        self.psf_button.clicked.connect(self.show_psf)
        self.body.addWidget(self.psf_button)
        self._making = ExclusiveTask(self.panel.status)

    def supplied(self, source: Source) -> dict[str, Any]:
        irrelevant = {} if "Z" in source.image.axes else {"z_step": None, "fwhm_z": None}
        return irrelevant | super().supplied(source)

    def options(self) -> dict[str, Any]:
        options, layer = super().options(), self.form.pickers["psf"].layer
        if hasattr(options.get("psf"), "shape") and layer is not None and "C" in (axes := recorded_axes(layer) or ""):
            before = (slice(None),) * axes.index("C")
            options["psf"] = [options["psf"][*before, index] for index in range(options["psf"].shape[len(before)])]
        return options

    def started(self) -> None:
        self.sampling_warning.hide()  # the run repeats it

    def show_psf(self) -> None:
        with self.telling_errors():
            source, job = self.job()
            self._making.start(lambda: _psfs(job), lambda psfs: self._add_psfs(psfs, job, source.channel_names))

    def _show_units(self) -> None:
        """Show the units of the widths. A width is in pixels while they have no size."""
        for name, step, count in _WIDTHS:
            self.form.show_unit(name, count if self.form.editors[step].shows(None) else "µm")

    def _check_sampling(self) -> None:
        checks, doubts = list[NyquistCheck](), list[Remark]()
        with suppress(ValueError):  # Run will say what is missing
            source, job = self.job()
            checks = _samplings(job)
            assert isinstance(job.settings, DeconvolutionSettings)
            if source.image.optics.is_deconvolved:  # the input's own warning tells of our results
                doubts += self.method.doubt_file(source.image, job.settings, job.arrays)
        self.sampling.tell(join_notes(checks[0].note) if checks and checks[0].note else "")
        self.sampling.setVisible(bool(self.sampling.text()))
        self.sampling_warning.warn(gather((({}, warning) for check in checks for warning in check.warnings), 1))
        self.file_warning.warn(doubts)

    def _add_psfs(self, psfs: list[Psf], job: Job, channels: list[str]) -> None:
        for channel, psf in enumerate(psfs):
            name = f"{channels[channel] if channels else channel} PSF" if len(psfs) > 1 else "PSF"
            arguments = layer_arguments(_calibrated(psf, job), name)
            arguments["metadata"][ASIDE] = True
            # Its peak goes on the slice that is on screen.
            middle = np.array(psf.values.shape) // 2 * arguments["scale"]
            corner = np.pad(self.viewer.dims.point, (3, 0))[-len(middle) :] - middle
            self.viewer.add_image(psf.values, colormap="inferno", gamma=0.4, **arguments | {"translate": corner})
        self.panel.status.tell(join_notes(*(psf.note for psf in psfs)))

    def _take_psf_voxels(self, *, if_known: bool = False) -> None:
        """Take the voxel size of the PSF's layer.

        A PSF layer that knows its voxels is resampled, if the image's are known too.
        """
        layer, spacing = self.form.pickers["psf"].layer, {}
        with self.telling_errors():
            if layer is not None:
                spacing = dict(source_of([layer], default_axes([layer], self.method, None)).image.calibration.spacing)
            for name, axis in (("pixel_size", "X"), ("z_step", "Z")):
                if axis in spacing or not if_known:
                    blank = self.form.editors[name].shows(None)
                    self.form.set_options({f"psf_{name}": None if blank else spacing.get(axis)})


def _psfs(job: Job) -> list[Psf]:
    assert isinstance(job.settings, DeconvolutionSettings)
    shape, given, made = tuple(job.sizes[axis] for axis in job.layout.frame), job.arrays.get("psf"), []
    for channel in range(job.channel_count):
        array: np.ndarray | None = given[channel] if isinstance(given, tuple) else given
        made.append(make_psf(job.settings, shape, None if array is None else as_float32(materialize(array)), channel))
    return made


def _samplings(job: Job) -> list[NyquistCheck]:
    """Return each channel's sampling. That of the shortest wavelength, which is the hardest to sample, comes first."""
    assert isinstance(job.settings, DeconvolutionSettings)
    settings = job.settings.filled(psf_from=psf_source(job.settings, "psf" in job.arrays))
    is_stack = "Z" in job.layout.frame
    channels = sorted(range(job.channel_count), key=lambda channel: settings.of_channel("wavelength", channel) or 0)
    return [check_sampling(settings, channel, None, is_stack=is_stack) for channel in channels]


def _calibrated(psf: Psf, job: Job) -> CalibratedImage:
    assert isinstance(job.settings, DeconvolutionSettings)
    steps = [job.settings.z_step if axis == "Z" else job.settings.pixel_size for axis in job.layout.frame]
    units = tuple("µm" if step else "" for step in steps)
    return CalibratedImage(psf.values, job.layout.frame, tuple(step or 1.0 for step in steps), units)
