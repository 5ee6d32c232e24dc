"""These are the warnings of segmentation, and its notes on each frame."""

from ...core.messages import Message, largest, smallest, summed

AXES_GUESSED = Message(
    "segment.axes_guessed",
    "The input does not name its axes, and its planes were taken for {taken}: set {@axes} to TYX for a series, "
    "or to ZYX for a volume.",
    cause="A stack with no z step has the same contrast throughout, as a time series or a crowded volume does.",
    remedy="Enter **Axes**: TYX for a series, ZYX for a volume.",
)
NO_Z_STEP = Message(
    "segment.no_z_step",
    "The z step is unknown, so it was taken to equal the pixel size, and volumes and heights may be wrong: enter "
    "{@spacing} with the z step first or, if the planes are a time series, call the Z axis T.",
    cause="The stack has a pixel size but no distance between its planes.",
    remedy="Enter the **Voxel size** with the z step first. If the planes are a time series, call the axis T.",
)
BRIGHT_GROUND = Message(
    "segment.bright_ground",
    "The image is mostly bright, but cells are sought on a dark ground: if they are dark, invert it.",
    cause="The cells seem to be dark, as in bright field.",
    remedy="Invert the image, or [retrieve its phase](phase.md) first.",
)
NO_CELLS = Message(
    "segment.no_cells",
    "No cell stands out from the background: check the channel, or lower {@threshold}.",
    cause="Nothing is above the threshold.",
    remedy="Check the channel, or lower **Threshold**.",
)
DIM_CELLS = Message(
    "segment.dim_cells",
    "The cells are barely above the noise, so dim ones may be missing: check the outlines.",
    cause="Dim cells may have been missed.",
    remedy="Check the outlines.",
)
DOUBTFUL_CELLS = Message(
    "segment.doubtful_cells",
    "{marked:up to d} of {count} outlines may not be single cells, by their shape, size or crowding: check them, and "
    "correct them or enter {@diameter}.",
    cause="Over a third have an odd shape or size, or are crowded.",
    remedy="Check the [marked cells](segment.md#doubtful-cells) and [correct](segment.md#correcting) them, or enter "
    "the **Cell diameter**. For whole cells or tissue, [measure the labels](segment.md#labels-from-elsewhere) of "
    "Cellpose or StarDist.",
    merge=largest("share"),
)
CROWDED = Message(
    "segment.crowded",
    "The outlines are crowded and many are odd, so cells may be merged or cut in pieces: {marked:up to d} of {count} "
    "are marked as doubtful, but check the others in the clumps too. If they are only parts of cells, take a channel "
    "that shows whole ones, or enter {@diameter}.",
    cause="Most cells touch, and over a fifth of the outlines have an odd shape or size. Two cells that overlap into "
    "a plain, evenly bright oval are not marked. A stain of membranes, fibres or spots is cut into pieces.",
    remedy="Check all outlines in the clumps, and [correct](segment.md#correcting) them. If they are pieces, choose "
    "another **Input**, or enter the **Cell diameter**.",
    merge=largest("share"),
)
CONFLUENT = Message(
    "segment.confluent",
    "Cells cover most of the image, so dry masses may be low: include some empty background.",
    cause="There is too little background to measure the phase from.",
    remedy="Record a field with some empty space.",
)
NOT_A_PHASE = Message(
    "segment.not_a_phase",
    "The image looks like grey levels, not a phase in radians, so its dry masses mean nothing: clear the "
    "{@wavelength}, or scale the image to radians.",
    cause="**Phase wavelength** is set, perhaps from an earlier run, but the pixels are whole numbers or span over "
    "500.",
    remedy="Clear it under **Advanced**, or scale the image to radians.",
)
SEEDS_IGNORED = Message(
    "segment.seeds_ignored",
    "Seeds that lie in no cell were ignored: move them, or lower {@threshold}.",
    cause="A point is on the background.",
    remedy="Move it, or lower **Threshold**.",
)
FEW_LINKS = Message(
    "segment.few_links",
    "Only {share:.0%} of the cells could be followed from the frame before, so the tracks are unreliable: raise "
    "{@max_step} or, if the frames are no time series, turn off {@track}.",
    cause="The cells move further than their width between frames, their outlines flicker, or the frames show "
    "different fields.",
    remedy="Raise **Largest step**, or record more often. For unrelated images, untick **Track cells**.",
    merge=smallest("share"),
)
NO_RETINA = Message(
    "segment.no_retina",
    "No retina was found, so there is no thickness: check that this is a retinal B-scan with depth along "
    "{@depth_axis}. If little of its outer retina is intact, draw the lines.",
    cause="Under a quarter of the scan's columns look like a retina, so it has no lines and no labels.",
    remedy="Check that it is a retinal B-scan, and set the **Depth axis**, or [draw](segment.md#correcting) the lines.",
)
DOUBTFUL_BOUNDARIES = Message(
    "segment.doubtful_boundaries",
    "The boundaries are doubtful in {share:up to .0%} of the columns, mostly because {fault}. Their thickness is left "
    "out: check the lines there, and redraw them.",
    cause="The warning names the line that is least clear. Those columns have no thickness.",
    remedy="Check the dashed red lines, and [redraw or accept](segment.md#correcting) them.",
    merge=largest("share"),
)
DOUBTFUL_FIBRES = Message(
    "segment.doubtful_fibres",
    "The edge of the nerve fibres is doubtful in {share:up to .0%} of the columns, where their own thickness is left "
    "out: check that line, and redraw it.",
    cause="That edge is unclear, so those columns have no nerve fibre thickness.",
    remedy="Check that line, and redraw or accept it.",
    merge=largest("share"),
)
IMPLAUSIBLE_THICKNESS = Message(
    "segment.implausible_thickness",
    "No retina is {thickness:.3g} µm thick: check that the {@spacing} is in µm, in axis order.",
    cause="The thickness is outside 80 to 1000 µm, so the voxel size is wrong.",
    remedy="Enter the **Voxel size** in µm, in the order of the axes.",
)

LEFT_OUT = Message("segment.left_out", "{count} left out as {why}", merge=summed)
DOUBTFUL_ENDS = Message(
    "segment.doubtful_ends", "no thickness for {share:up to .0%} of the columns, at the ends", merge=largest("share")
)
DOUBTFUL_ZONE = Message(
    "segment.doubtful_zone",
    "the ellipsoid zone is doubtful in {share:up to .0%} of the columns",
    merge=largest("share"),
)
DOUBTFUL_LAYERS = Message(
    "segment.doubtful_layers",
    "the plexiform and nuclear layers are doubtful in {share:up to .0%} of the columns",
    merge=largest("share"),
)
DOUBTFUL_BRUCHS = Message(
    "segment.doubtful_bruchs",
    "Bruch's membrane is doubtful in {share:up to .0%} of the columns",
    merge=largest("share"),
)
UNKNOWN_EYE = Message("segment.unknown_eye", "the {@eye} is unknown, so there are no nasal and temporal sectors")
NO_SECTORS = Message("segment.no_sectors", "radial scans have sectors only with their {@scan_angles} and {@spacing}")
CENTRAL_THICKNESS = Message("segment.central_thickness", "central thickness {thickness:.0f} µm, around {where}")

ON_THE_LINES = frozenset(
    message.code
    for message in (
        *(NO_RETINA, DOUBTFUL_BOUNDARIES, DOUBTFUL_FIBRES, IMPLAUSIBLE_THICKNESS),
        *(DOUBTFUL_ENDS, DOUBTFUL_ZONE, DOUBTFUL_LAYERS, DOUBTFUL_BRUCHS),
    )
)
"""These are the codes of what is said of a retina's lines, which a correction may change."""
