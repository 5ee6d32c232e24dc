"""These are the warnings of flow denoising, and its notes on each frame."""

from ...core.messages import Message, largest, smallest, summed

COMPONENTS = Message(
    "flow.components",
    "Check the components: as '{other}' they have {ratio:.0%} of the divergence of '{given}'. Unless the flow is "
    "compressible, check the components' order and signs, or set {@components} to '{other}'.",
    cause="In another order, or with other signs, the field has under half the divergence.",
    remedy="Unless the flow is compressible, enter the order that it names under **Components**.",
    merge=smallest("ratio"),
)
MOSTLY_FILLED = Message(
    "flow.mostly_filled",
    "{share:up to .0%} of the vectors were missing or outliers, and where they lie together the result is only an "
    "interpolation: mask what is no fluid, and check the rest against the replaced vectors.",
    cause="Over a quarter were filled in, and large gaps are only interpolated.",
    remedy="Mask what is not fluid, and check the rest against the replaced vectors.",
    merge=largest("share"),
)
AS_FINE_AS_NOISE = Message(
    "flow.as_fine_as_noise",
    "Nearly all of the field's variation is as fine as the noise of overlapping windows, and is smoothed away: if it "
    "is flow, measure on a finer grid or enter a small {@weight}.",
    cause="The flow's structures are as small as the PIV windows, and are smoothed away.",
    remedy="Measure on a finer grid, or enter a small **Weight**.",
)
NO_ENCODING_LIMIT = Message(
    "flow.no_encoding_limit",
    "The values are phases, so the velocities are fractions of the encoding limit: enter {@venc}.",
    cause="The scanner's integers do not say what velocity they stand for.",
    remedy="Enter the **Encoding limit**.",
)
WRAPPED = Message(
    "flow.wrapped",
    "The velocities jump between −{limit:.3g} and {limit:.3g}, as where phase-contrast MRI wraps around, so fast flow "
    "is reversed: enter {@venc}.",
    cause="Fast flow has wrapped around, and shows as reversed.",
    remedy="Enter the **Encoding limit**.",
    merge=largest("limit"),
)
AMBIGUOUS_WRAPS = Message(
    "flow.ambiguous_wraps",
    "Neither its wall nor the other frames show which part of a vessel is wrapped, so its flow may be off by twice "
    "the limit: extend the mask to the wall, give the whole series, or scan at a higher {@venc}.",
    cause="The wall is not in view, or the flow changes by about the encoding limit both between neighbours and "
    "between frames. The velocity there may be off by twice that limit.",
    remedy="Extend the mask to the wall, give the whole series, or scan with a higher limit.",
)
AIR = Message(
    "flow.air",
    "{share:up to .0%} of the field is noise, as in air: give a {@magnitude} or a {@mask}.",
    cause="Air has a random phase, which is taken for flow.",
    remedy="Give a **Magnitude** or a **Mask**.",
    merge=largest("share"),
)
BACKGROUND = Message(
    "flow.background",
    "Still tissue seems to move at {velocity:.2g}, which shifts the net flow by about {share:.0%}: turn on "
    "{@remove_background}.",
    cause="A false background velocity adds up over the beat to more than a tenth of the net flow.",
    remedy="Tick **Remove background**.",
    merge=largest("share"),
)
NO_STILL_TISSUE = Message(
    "flow.no_still_tissue",
    "The background was not removed, for want of still tissue: include some around the vessels.",
    cause="There is nothing to fit it to.",
    remedy="Use a wider crop, with tissue around the vessels.",
)
PLANE_CUT_OFF = Message(
    "flow.plane_cut_off",
    "The vessel reaches the edge of the field in plane {planes}, so part of its flow may be missing: move the plane, "
    "or give a {@mask}.",
    cause="The plane leaves the field before it reaches the vessel's wall.",
    remedy="Move the plane further from the edge. If the flow has no walls, give a **Mask**.",
)
ENERGY_LOST = Message(
    "flow.energy_lost",
    "Denoising removed {removed:.0%} of the fluctuation energy, and noise accounts for only {noise:.0%}: take "
    "turbulence figures from {@statistics}, not from the denoised field.",
    cause="The finest eddies are smoothed away with the noise, so the denoised series understates the turbulence.",
    remedy="Press **Statistics**, which uses the measured vectors. For a closer field, lower **Strength**.",
    merge=largest("removed"),
)
ONE_COMPONENT = Message(
    "flow.one_component",
    "This volume has one component, so each slice is taken for a scan through its plane: for 4D flow, give the three "
    "components' series together.",
    cause="It may be one of the three series of a 4D-flow scan, whose table would then mean nothing.",
    remedy="Give all three, with x, y and z in their names or with `--stack`.",
)

ENERGY_REMOVED = Message(
    "flow.energy_removed", "{removed:.0%} of the fluctuation energy removed, where noise accounts for {noise:.0%}"
)
BACKGROUND_REMOVED = Message(
    "flow.background_removed", "background of up to {velocity:.2g} removed", merge=largest("velocity")
)
UNWRAPPED = Message("flow.unwrapped", "{count} wrapped value{count:s} unwrapped", merge=summed)
FILLED = Message("flow.filled", "{count} missing vector{count:s} filled", merge=summed)
OUTLIERS_REPLACED = Message("flow.outliers_replaced", "{count} outlier{count:s} replaced", merge=summed)
