"""The warnings of MRI and CT."""

from ...core.messages import Message

Z_NOT_K_SPACE = Message(
    "mri.z_not_k_space",
    "Z does not look like an axis of k-space: name it C in {@axes} if it holds coils, or turn on {@slices}.",
    cause="It probably counts coils or slices.",
    remedy="For coils, name it C under **Axes**. For slices, tick **Slices**.",
)
ORIGIN_UNCLEAR = Message(
    "mri.origin_unclear",
    "It is unclear where the image's edges are: if its quadrants are swapped, set {@shift}.",
    cause="The object fills the field, so its middle cannot be told from its edge.",
    remedy="If the quadrants are swapped, set **Centred**.",
)
FOLDED = Message(
    "mri.folded",
    "Lines of k-space are skipped evenly, as for parallel imaging, so the image is folded onto itself: fill them in "
    "with GRAPPA or SENSE first.",
    cause="The scan was made for parallel imaging, so the image stays folded.",
    remedy="Fill in the lines with GRAPPA or SENSE first.",
)
AXES_SWAPPED = Message(
    "ct.axes_swapped",
    "The angles seem to run along the sinogram's other axis: check {@angle_axis} and the angles.",
    cause="Rows and columns are swapped.",
    remedy="Check **A projection is** and the **Angles**.",
)
RAW_COUNTS = Message(
    "ct.raw_counts",
    "The sinogram is brightest beside the object, as raw counts are: set {@values} to counts.",
    cause="It holds raw counts, but was taken for line integrals.",
    remedy="Set **Sinogram holds** to raw counts.",
)
WHOLE_TURN = Message(
    "ct.whole_turn",
    "The second half of the sinogram mirrors the first, as in a whole turn: set {@arc} to 360.",
    cause="The scan is a whole turn, but was taken for less.",
    remedy="Set **Arc** to 360.",
)
AXIS_NOT_FOUND = Message(
    "ct.axis_not_found",
    "The axis of rotation could not be found, so the middle bin was taken: enter {@center}.",
    cause="The projections do not show it, so the middle bin was taken.",
    remedy="Enter the **Rotation axis**.",
)
AXIS_DIFFERS = Message(
    "ct.axis_differs",
    "The projections put the axis of rotation on bin {found:.1f}, not {used:g}: if the slice is blurred or doubled, "
    "enter that as {@center}.",
    cause="That is over two bins from the one that was used.",
    remedy="If the slice is blurred or doubled, enter it as **Rotation axis**.",
)
UNEVEN_DETECTOR = Message(
    "ct.uneven_detector",
    "The detector or the beam is uneven, which leaves broad rings: give {@flat}, the counts with no object.",
    cause="This leaves rings that are too broad to filter out.",
    remedy="Give a **Flat field**.",
)
TRUNCATED = Message(
    "ct.truncated",
    "The object is truncated: it reaches past the detector, or the air is not at zero. The slice's values are offset, "
    "most of all at its rim. Check the notes on the geometry, and use a wider view for measurements.",
    cause="It reaches past the detector, or the air is not at zero. The values are offset, most of all at the rim.",
    remedy="Check the notes on the geometry. For measurements, scan a wider view.",
)

AXIS_FOLLOWED = Message("ct.axis_followed", "the axis moves through the stack, and was followed to bin {centre:g}")
DOUBTFUL_LINES = Message(
    "mri.doubtful_lines",
    "The {unit}s of k-space around {index:d} disagree with the rest. Some were left out, but ripples or shading may "
    "remain: compare with {@skip_outliers} off, or record again.",
    cause="It is unclear which of several lines are spoilt, or they lie near the middle, where the others say little "
    "of them.",
    remedy="Look at the **Data weights** for what was left out, and at the air for ripples. Record again if you can.",
)
UNEXPLAINED_LINE = Message(
    "mri.unexplained_line",
    "The result does not explain {unit} {index:d} of k-space, which may draw ripples across the image: if it does, set "
    "that {unit} to NaN.",
    cause="The line is spoilt, as by motion or interference, but too slightly or too near the middle to be left out.",
    remedy="Look at the **Residual** for ripples. Leave the line out, or record again.",
)
