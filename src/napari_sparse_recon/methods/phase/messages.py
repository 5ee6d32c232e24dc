"""The warnings of phase retrieval, and its notes on each frame."""

from ...core.messages import Message, largest, summed

CONDENSER_UNKNOWN = Message(
    "phase.condenser_unknown",
    "These {planes} planes cannot tell the condenser's NA, so the light was taken to be coherent: enter "
    "{@na_illumination} (0 if it is), or record five planes or more.",
    cause="There are too few planes to fit it, so a closed condenser was assumed.",
    remedy="Enter the **Condenser NA** (0 for a laser or a closed aperture), or record five planes or more.",
)
CONDENSER_DIFFERS = Message(
    "phase.condenser_differs",
    "The planes fit a condenser NA of {fitted:.2g} far better than the {entered:g} that was entered: leave "
    "{@na_illumination} blank to have it fitted.",
    cause="The value that you entered does not explain the images.",
    remedy="Leave **Condenser NA** blank.",
)
CONDENSER_WIDE_OPEN = Message(
    "phase.condenser_wide_open",
    "The condenser is as wide as the objective, which leaves broad phase almost no contrast: close its aperture to "
    "half, and check the objective's NA.",
    cause="Broad features then have almost no contrast, and come out too low.",
    remedy="Close the condenser to half, and check the objective's **NA**.",
)
FOCUS_UNKNOWN = Message(
    "phase.focus_unknown",
    "Two planes cannot tell where the focus is; it was taken to be at z = {focus:.4g} µm: enter {@focus}, or "
    "{@z} as measured from it.",
    cause="Many focus positions explain them equally well, or both lie on one side of it.",
    remedy="Enter the **Focus**, or the **Z positions** measured from it.",
)
MOSTLY_ABSORBING = Message(
    "phase.mostly_absorbing",
    "The specimen mostly absorbs, so its phase depends on the focus, which was fitted at z = {focus:.4g} µm: enter "
    "as {@focus} the z at which it is sharpest.",
    cause="In a stained or dark specimen, a small error in the focus looks like phase.",
    remedy="Enter as **Focus** the z at which it is sharpest.",
)
FOCUS_NOT_REACHED = Message(
    "phase.focus_not_reached",
    "The stack does not reach the focus, which is near z = {focus:.3g} µm: add planes {side} z = {end:.4g} µm, or "
    "enter {@focus}.",
    cause="All the planes lie on one side of it, so detail is lost.",
    remedy="Add planes on the side that it names, or enter the **Focus**.",
    merge=largest("gap"),
)
WRONG_UNITS = Message(
    "phase.wrong_units",
    "The planes fit far better if z is about {z_times:,.0f} times {z_way}, or the pixel size {pixel_times:,.0f} times "
    "{pixel_way}: both must be in µm, and the pixel size is the camera's divided by the magnification.",
    cause="The z step or the pixel size is in another unit, or the magnification or binning was left out.",
    remedy="Enter both in µm. The pixel size is the camera's, times the binning, divided by the magnification.",
    merge=largest("z_times"),
)
PLANES_FAR_APART = Message(
    "phase.planes_far_apart",
    "From one plane to the next, light would spread over {pixels:.0f} pixels: check that z and the pixel size are in "
    "µm.",
    cause="The z step is far too large for the pixel size.",
    remedy="Enter both in µm. The pixel size is the camera's, times the binning, divided by the magnification.",
    merge=largest("pixels"),
)
TOO_STEEP = Message(
    "phase.too_steep",
    "The phase comes out too steep for its light to enter the objective: check that z is in µm, and that the pixel "
    "size is the camera's divided by the magnification.",
    cause="No such specimen could have been imaged, so the z step or the pixel size is wrong.",
    remedy="Enter both in µm. The pixel size is the camera's, times the binning, divided by the magnification.",
)
POOR_FIT = Message(
    "phase.poor_fit",
    "The model leaves {share:up to .0%} of the contrast unexplained: check the order of the planes, z and the optics, "
    "and that the specimen kept still.",
    cause="The planes are out of order, the optics are wrong, or the specimen moved or is thick.",
    remedy="Check the order, the z positions and the optics, and look at the **Residual**.",
    merge=largest("share"),
)
OFFSET_ESTIMATED = Message(
    "phase.offset_estimated",
    "The data point to a camera offset near {counts:g}, which was subtracted. The phase scales with it: enter the "
    "true {@offset}, or give a {@dark_frame}.",
    cause="An offset was estimated and subtracted. The height of the phase depends on it.",
    remedy="Enter the true **Camera offset**, or give a **Dark frame**.",
)
OFFSET_SUSPECTED = Message(
    "phase.offset_suspected",
    "The noise is too low for {counts:.0f} counts, so most of them may be the camera's offset, and the phase several "
    "times too low: enter {@offset}, or 0 if there is none, or give a {@dark_frame}.",
    cause="Either most of them are the camera's offset, or the camera takes very many photons for a count. The stack "
    "is too small or too faint to tell which.",
    remedy="Enter the **Camera offset**, or 0 if there is none, or give a **Dark frame**.",
)
SATURATED = Message(
    "phase.saturated",
    "{share:up to .1%} of a plane is saturated, so the phase there and around is wrong: shorten the exposure, or mask "
    "that part.",
    cause="The phase is wrong in and around the saturated pixels.",
    remedy="Shorten the exposure, or leave that part out with a **Mask**.",
    merge=largest("share"),
)
DRIFT = Message(
    "phase.drift",
    "The planes drift sideways by up to {pixels:.1f} pixels: turn on {@correct_drift}.",
    cause="The drift correction is off, and drift is read as phase.",
    remedy="Turn on **Correct drift**.",
    merge=largest("pixels"),
)
BELOW_BACKGROUND = Message(
    "phase.below_background",
    "The specimen comes out below the background, so its dry mass would be wrong: set {@sign} to flip if z runs "
    "against the light, or to keep if it really is less dense.",
    cause="The **Z positions** probably count the other way. Bubbles and etched pits do lie below.",
    remedy="Set **Sign** to flip, or to keep.",
)
GAMMA_UNKNOWN = Message(
    "phase.gamma_unknown",
    "Pictures often hold a camera's gamma, which would halve the phase: enter {@gamma}, 2.2 for most photographs and 1 "
    "for raw counts.",
    cause="The planes are JPEG, PNG or BMP files that do not say whether their values are in proportion to the light.",
    remedy="Enter the **Gamma**, or save raw images as TIFF.",
)
STRONG_RELIEF = Message(
    "phase.strong_relief",
    "Part of the field is {times:up to .1f} times as bright as the light in every plane, so the phase comes out too "
    "high: in DIC, raise the bias to about a quarter wave.",
    cause="The images are DIC with a small bias, phase contrast or dark field.",
    remedy="Raise the bias of DIC until the background is mid-grey, or record in bright field.",
    merge=largest("times"),
)
TOO_THICK = Message(
    "phase.too_thick",
    "The specimen bends the light too far for these planes, so its height and dry mass may be far too low: record "
    "seven planes or more, some of them nearer to the focus.",
    cause="A rounded cell is a lens. Its height shows only in planes that are short of its focus.",
    remedy="Add planes, with a smaller step near the focus.",
)
STEEP_RIM = Message(
    "phase.steep_rim",
    "The rim of the highest cell bends light past the objective, so its dry mass may be a fifth or more too low: use a "
    "higher NA, or close the condenser.",
    cause="A step in the phase shows only if its light enters the objective. Coherent light lets full propagation find "
    "more of it.",
    remedy="Use an objective of higher NA, close the condenser, or raise the index of the medium.",
)
TOO_FEW_PLANES = Message(
    "phase.too_few_planes",
    "Fewer than two planes show an image, because the others are dark or blank: record the stack again.",
    cause="The others are dark or blank.",
    remedy="Record the stack again.",
)
NO_SPECIMEN = Message(
    "phase.no_specimen",
    "The planes differ by no more than noise, so they show no specimen: check the input, or defocus further.",
    cause="The field is empty, or the planes are too close together.",
    remedy="Check the input, or defocus further.",
)

DRIFT_UNDONE = Message("phase.drift_undone", "drift of up to {pixels:.1f} pixels undone", merge=largest("pixels"))
STRAYS_PAINTED_OUT = Message(
    "phase.strays_painted_out", "stray spots were painted out of {count} of the planes", merge=summed
)
