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
from ...methods.deconvolution.saved_microscope import saved_names
from ...methods.deconvolution.settings import CHROMATIC, FITTED, DeconvolutionSettings
from ...samples.deconvolution import cytoskeleton, nucleus, stained_cell, two_colour_vesicles
from ..controls.inputs import button, offer_choices
from ..controls.status import StatusLabel, WarningLabel, join_notes
from ..forms.plan import SMOOTHING, SOLVER, FormPlan
from ..layers.contrast import mend_thumbnail
from ..layers.live import LayerKey, LiveLayers
from ..layers.placement import Overlay
from ..layers.reader import sample_command
from ..layers.record import ASIDE, SEPARATOR, layer_arguments
from ..layers.source import default_axes, recorded_axes, source_of
from ..shell.next_steps import ExclusiveTask
from ..shell.widget import MethodWidget

open_plane_sample = sample_command(cytoskeleton)
open_volume_sample = sample_command(nucleus)
open_channels_sample = sample_command(stained_cell)
open_vesicles_sample = sample_command(two_colour_vesicles)

_ACROSS, _ALONG = ("fwhm", "haze_radius", "shift_x", "shift_y"), ("fwhm_z", "shift_z")
"""These lengths are in pixels, and these in planes, while the voxels have no size."""
PLAN = FormPlan(
    facts=(
        "microscope",
        "na",
        "wavelength",
        "immersion_index",
        "sheet_thickness",
        "depletion_factor",
        "fwhm",
        "fwhm_z",
        "pixel_size",
        "z_step",
    ),
    groups={
        "Optics": (
            *("sample_index", "depth", "vary_psf"),
            *("excitation_wavelength", "depletion_wavelength", "pinhole", "pinhole_spacing"),
        ),
        "Fitted PSF": ("fit_cone", *FITTED, "share_psf"),
        "Measured PSF": ("psf_pixel_size", "psf_z_step", "clean_psf"),
        "Chromatic shift": CHROMATIC,
        "Time": ("neighbors", "correct_drift"),
        "Camera": ("noise", "noise_level", "offset", "saturation", "skip_fills", "skip_hot_pixels"),
        "Light": (
            *("haze_radius", "correct_flicker", "correct_bleaching", "bleaching_axis"),
            *("nonnegative", "keep_glow", "keep_light"),
        ),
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
            "saved": "a saved microscope",
            "none": "nowhere: only denoise",
        },
        "microscope": {"sted": "STED"},
        "bleaching_axis": {"both": "time and z", "T": "time", "Z": "z"},
        "noise": {"gaussian": "even (Gaussian)", "poisson": "photon (Poisson)"},
    },
    labels={
        "wavelength": "Emission",
        "fwhm": "PSF width",
        "fwhm_z": "PSF height",
        "offset": "Camera offset",
        "bleaching_axis": "Bleaching along",
        "skip_fills": "Skip blank areas",
        "keep_light": "Keep brightness",
        "keep_glow": "Prevent moats",
        "keep_texture": "Keep faint detail",
        "adaptive": "Adapt locally",
    },
    needing_axes={
        "C": CHROMATIC,
        "Z": ("z_step", "fwhm_z", "vary_psf", "shift_z", "bleaching_axis"),
        "T": ("neighbors", "correct_drift", "bleaching_axis"),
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
    plan = PLAN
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
        offer_choices(self.form.editors["saved_microscope"].widget.native, saved_names)
        self.form.editors["psf_from"].widget.changed.connect(self._suggest_microscope)
        self.sampling, self.early_warning = StatusLabel(), WarningLabel()
        for label in (self.sampling, self.early_warning):
            self.body.addWidget(label)
        self.sampling.hide()
        self.form.changed.connect(self._check_sampling)
        self.form.changed.connect(self._show_units)
        self._show_units()
        self.psf_button = button("Show PSF", "Add the PSF, as it would be used before any refinement, as a layer.")
        self.psf_button.clicked.connect(self.show_psf)
        self.body.addWidget(self.psf_button)
        self._making = ExclusiveTask(self.panel.status)

    def options(self) -> dict[str, Any]:
        options, layer = super().options(), self.form.pickers["psf"].layer
        if hasattr(options.get("psf"), "shape") and layer is not None and "C" in (axes := recorded_axes(layer) or ""):
            before = (slice(None),) * axes.index("C")
            options["psf"] = [options["psf"][*before, index] for index in range(options["psf"].shape[len(before)])]
        return options

    def started(self) -> None:
        self.early_warning.hide()  # the run repeats it

    def show_psf(self) -> None:
        with self.telling_errors():
            source, job = self.job()
            self._making.start(lambda: _psfs(job), lambda psfs: self._add_psfs(psfs, job, source.channel_names))

    def _show_units(self) -> None:
        for names, step, count in ((_ACROSS, "pixel_size", "px"), (_ALONG, "z_step", "planes")):
            for name in names:
                self.form.show_unit(name, count if self.form.editors[step].shows(None) else "µm")

    def _suggest_microscope(self, source: str) -> None:
        if source == "saved" and self.form.editors["saved_microscope"].shows(None):
            self.form.set_options({"saved_microscope": next(iter(saved_names()), None)})

    def _check_sampling(self) -> None:
        checks, doubts = list[NyquistCheck](), list[Remark]()
        with suppress(ValueError):  # Run will say what is missing
            source, job = self.job()
            checks = _samplings(job)
            if source.image.optics.is_deconvolved:  # the input's own warning tells of our results
                doubts += job.warnings
        self.sampling.tell(join_notes(checks[0].note) if checks and checks[0].note else "")
        self.sampling.setVisible(bool(self.sampling.text()))
        doubts += gather((({}, warning) for check in checks for warning in check.warnings), 1)
        self.early_warning.warn(doubts)

    def _add_psfs(self, psfs: list[Psf], job: Job, channels: list[str]) -> None:
        assert isinstance(job.settings, DeconvolutionSettings)
        for channel, psf in enumerate(psfs):
            name = f"{channels[channel] if channels else channel} PSF" if len(psfs) > 1 else "PSF"
            add_psf(self.viewer, psf.values, job.settings, name)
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


def add_psf(viewer: Any, psf: np.ndarray, settings: DeconvolutionSettings, name: str) -> None:
    """Add a PSF as a layer, with its peak on the slice that is on screen."""
    steps = (settings.z_step, settings.pixel_size, settings.pixel_size)[-psf.ndim :]
    units = tuple("µm" if step else "" for step in steps)
    arguments = layer_arguments(CalibratedImage(psf, "ZYX"[-psf.ndim :], tuple(s or 1.0 for s in steps), units), name)
    arguments["metadata"][ASIDE] = True
    corner = np.pad(viewer.dims.point, (3, 0))[-psf.ndim :] - np.array(psf.shape) // 2 * arguments["scale"]
    viewer.add_image(psf, colormap="inferno", gamma=0.4, **arguments | {"translate": corner})
