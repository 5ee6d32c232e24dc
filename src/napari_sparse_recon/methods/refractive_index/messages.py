"""The warnings of the refractive index in three dimensions."""

from ...core.messages import Message, largest

NARROW_CONDENSER = Message(
    "index.narrow_condenser",
    "A condenser NA of {na:.2g} hardly tells depths apart, so the specimen is drawn out along z and its index is too "
    "low: open the condenser to half the objective's NA.",
    cause="The narrower the light, the wider the missing cone. If the NA was fitted, the z step or the pixel size may "
    "be in another unit.",
    remedy="Open the condenser to half the objective's NA, or use Phase retrieval for the mass alone.",
)
COARSE_STEPS = Message(
    "index.coarse_steps",
    "The planes are {times:.1f} times as far apart as these optics resolve, so depths are confused: record steps of "
    "{step:.2g} µm, and check that the z step is in µm.",
    cause="Detail changes more from one plane to the next than the stack can follow.",
    remedy="Record finer steps, or use Phase retrieval.",
    merge=largest("times"),
)
LEANING = Message(
    "index.leaning",
    "The image moves sideways by about {pixels:.0f} pixels through the stack, so the volume leans and its index is "
    "wrong: centre the condenser, or register the planes.",
    cause="The light is oblique, or the stage drifts.",
    remedy="Set up Köhler illumination, or register the planes first.",
    merge=largest("pixels"),
)
POOR_FIT = Message(
    "index.poor_fit",
    "No weak specimen could cause {share:.0%} of the contrast: check the optics, that the z step and the pixel size "
    "are in µm, and that the specimen kept still.",
    cause="The optics are wrong, the planes drift or are out of order, or the specimen absorbs or scatters strongly.",
    remedy="Check the optics and the order of the planes, and look at the **Residual**.",
    merge=largest("share"),
)
TOO_STRONG = Message(
    "index.too_strong",
    "The specimen focuses the light to {times:up to .1f} times its brightness, which is too strong for the model, so "
    "its shape, index and mass may be far off: raise the medium's index, or use Phase retrieval.",
    cause="The model takes each slice to be lit by undisturbed light, which a thick, dense cell focuses.",
    remedy="Raise the index of the medium, or use Phase retrieval for the mass.",
    merge=largest("times"),
)
TOO_DENSE = Message(
    "index.too_dense",
    "The specimen's index is {index:up to .3f} above the medium's, which is too much for the model, so it has "
    "false tails and too much mass: raise the medium's index, or use Phase retrieval.",
    cause="A steep edge bends light too far for the contrast to stay in proportion to the index.",
    remedy="Raise the index of the medium, or use Phase retrieval for the mass.",
    merge=largest("index"),
)
CUT_OFF = Message(
    "index.cut_off",
    "The specimen reaches the {end} plane or lies beyond it, so the volume is incomplete or false: record from a few "
    "µm below the specimen to a few above.",
    cause="Its ends are found from planes beyond them, and the blur of one outside passes for one inside.",
    remedy="Record a longer stack.",
)
UNEVEN_STEPS = Message(
    "index.uneven_steps",
    "The file's planes are not evenly spaced, so the volume is distorted: record even steps, or use Phase retrieval.",
    cause="The volume has a slice for each plane, and takes them to be one z step apart.",
    remedy="Record even steps.",
)
