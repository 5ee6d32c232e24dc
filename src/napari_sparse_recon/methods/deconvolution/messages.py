"""The warnings of deconvolution, and its notes on each frame."""

from ...core.messages import Message, largest

PIXEL_OF_CAMERA = Message(
    "deconvolution.pixel_of_camera",
    "The PSF is about one pixel wide or less, so it cannot sharpen sideways: if {pixel:g} µm is the camera's "
    "pixel, divide it by the magnification.",
    cause="No instrument has pixels so large for these optics, and the size looks like that of a sensor's.",
    remedy="Divide the **Pixel size** by the magnification.",
)
PSF_TOO_NARROW = Message(
    "deconvolution.psf_too_narrow",
    "The PSF is about one pixel wide or less, which is too narrow for this image, so it cannot sharpen sideways: "
    "check the PSF and the pixel size in µm.",
    cause="The image is blurred over several pixels, or no instrument has pixels so large for this PSF. An image that "
    "is merely undersampled gets a note instead.",
    remedy="Check the optics and the **Pixel size**. A **PSF width** is in pixels if there is no pixel size. If all "
    "are right, the image may be out of focus.",
)
PSF_TOO_WIDE = Message(
    "deconvolution.psf_too_wide",
    "The PSF is {width:.0f} pixels wide, far more than usual: check it and the pixel size in µm, or bin the image.",
    cause="It is over 25 pixels wide, so a value is probably in another unit.",
    remedy="Check the optics and the **Pixel size**. If they are right, bin the image.",
    merge=largest("width"),
)
FINER_THAN_PSF = Message(
    "deconvolution.finer_than_psf",
    "The image has finer detail than this PSF can pass, so the result will ring: check the PSF and the pixel size in "
    "µm, or turn on {@refine_psf}.",
    cause="The PSF is about twice too wide or more, and the result will have rings.",
    remedy="Check the **NA**, the **Emission** and the **Pixel size**, or tick **Refine PSF**.",
)
UNLIKELY_CONE = Message(
    "deconvolution.unlikely_cone",
    "The light above and below the specimen spreads quite unlike this objective's, so the result may have false "
    "layers: check the kind of microscope, the NA and the z step in µm, or give {@sample_index} and {@depth}.",
    cause="The fit of a widefield stack's cone ended at a bound: 0.6 waves of spherical aberration, 0.25 of coma, four "
    "fifths of the NA, or 3% of the steepest rays.",
    remedy="Check the **Microscope**, the **NA**, the **Pixel size** and the **Z step**. Deep in a specimen, enter the "
    "**Sample index** and **Depth**.",
)
POOR_FIT = Message(
    "deconvolution.poor_fit",
    "This PSF leaves {share:up to .1%} of the stack's light unexplained, so the result may have holes and false "
    "layers: check the kind of microscope, the NA and the z step in µm, or turn on {@refine_psf}.",
    cause="No specimen would give this widefield stack to within 12%. `richardson-lucy` does not make this check.",
    remedy="Check the **Microscope**, the **NA** and the **Z step**, or tick **Refine PSF**.",
    merge=largest("share"),
)
PSF_NOT_REFINED = Message(
    "deconvolution.psf_not_refined",
    "The image cannot tell the width of its PSF, so the PSF was left as given. Refining it takes points, lines or "
    "sharp edges well above the noise, and a first guess that is within a factor of 1.7.",
    cause="**Refine PSF** found no points, lines or sharp edges, or the PSF is off by more than a factor of 1.7. It "
    "was left as given.",
    remedy="Check the optics, or measure the PSF with beads.",
)
SATURATED = Message(
    "deconvolution.saturated",
    "{share:up to .0%} of a frame or tile is saturated, so the result is too low there, and its detail is a guess: "
    "shorten the exposure.",
    cause="Over 5% of the pixels are at the camera's ceiling. They are filled in from around them, which fails in a "
    "wide patch.",
    remedy="Shorten the exposure, or lower the gain. If nothing was clipped, enter a **Saturation** above the "
    "brightest value.",
    merge=largest("share"),
)
CROWDED_HAZE = Message(
    "deconvolution.crowded_haze",
    "Structure in focus lies over {share:up to .0%} of the haze, so some of its light was taken for haze: turn off "
    "{@remove_haze} before measuring brightness or the width of bundles.",
    cause="The haze is measured in the gaps between structures, and this field has few. Bundles and the light around "
    "them are as smooth as haze.",
    remedy="Use the result for viewing only, or untick **Remove haze**.",
    merge=largest("share"),
)
ONLY_DENOISED = Message(
    "deconvolution.only_denoised",
    "The file records no NA and no PSF was given, so the image is only denoised: give {@na} and the other optics, or "
    "set {@psf_from} to none if that is what you want.",
    cause="A recipe that leaves the PSF to the file was applied to a file without optics.",
    remedy="Give the optics or a PSF, or choose `none` under **PSF from**.",
)
ALREADY_DECONVOLVED = Message(
    "deconvolution.already_deconvolved",
    "The input records that it has been deconvolved already, so it no longer has this blur and noise, and the result "
    "will ring: use the raw image.",
    cause="It is one of our own results, or its metadata name a deconvolution by softWoRx or ZEN.",
    remedy="Open the raw image instead.",
)
DRIFT_UNKNOWN = Message(
    "deconvolution.drift_unknown",
    "{count:up to d} frame{count:s} matched none before them, so their drift is not corrected: crop the series to a "
    "part that has still, sharp structure, or turn off {@correct_drift}.",
    cause="Those frames are empty or too dim, or all of the specimen changes from one frame to the next.",
    remedy="Crop the series to structure that stays still, or untick **Correct drift**.",
    merge=largest("count"),
)
FEW_BEADS = Message(
    "deconvolution.few_beads",
    "Only {count:d} bead{count:s} could be used, so the PSF may be that of a clump: choose a field with more "
    "single beads.",
    cause="Clumps and dirt are recognised by comparison, which takes at least three beads.",
    remedy="Image a larger or a sparser field.",
)
SHIFT_UNKNOWN = Message(
    "deconvolution.shift_unknown",
    "These beads are not the first channel's, so no chromatic shift is measured: use beads that shine in every colour.",
    cause="Under half of the beads lie near one of the first channel, at one common distance.",
    remedy="Use multi-colour beads, further apart than twice the shift.",
)

FLICKER_CORRECTED = Message("deconvolution.flicker_corrected", "flicker of {share:.1%} corrected")
CEILING = Message("deconvolution.ceiling", "saturated at {level:g}")
# Tiles overlap, so a sum would count some twice.
HOT_PIXELS = Message("deconvolution.hot_pixels", "{count:up to d} hot pixel{count:s} replaced", merge=largest("count"))
FILL = Message(
    "deconvolution.fill", "a constant fill over {share:up to .1%} of the frame left as it is", merge=largest("share")
)
RESOLUTION = Message(
    "deconvolution.resolution", "resolution {before:.3g} {unit} before and {after:.3g} {unit} after{limit}"
)
