"""The notes on data that were left out, and the warnings of the check of the residual."""

from ..core.messages import Message, largest

UNEXPLAINED = Message(
    "fit.unexplained",
    "The result does not explain the data {where}, which differ from it by {sigmas:up to .0f} times the noise: look at "
    "{@residual}, and set what is spoilt to NaN.",
    cause="Part of the input is spoilt in a way that could not be left out, or the model does not suit it.",
    remedy="Look at the **Residual**. Crop or mask the part that stands out, or check the settings.",
    merge=largest("sigmas"),
)
STRIPES = Message(
    "fit.stripes",
    "The fit leaves stripes along the {unit}s, of {sigmas:up to .1f} times the noise, so the result may have false "
    "structure: if the data show them, remove them or record again, and otherwise check the optics.",
    cause="The light flickers during a scan or a rolling shutter, or the detector's lines read unevenly. Wrong optics "
    "also leave bands, beside level structure that crosses the whole field.",
    remedy="Look at the **Residual**. Use a steady light, or a dark or flat field.",
    merge=largest("sigmas"),
)
ALTERNATING = Message(
    "fit.alternating",
    "Odd and even {unit}s disagree, so the result is blurred or striped: align them, or record in one direction.",
    cause="A bidirectional scan is out of phase, or the image is interlaced.",
    remedy="Correct the scan's phase in the microscope's software, or use every other line.",
)

# Tiles overlap, so a sum would count some twice.
SLICES_LEFT_OUT = Message(
    "data.slices_left_out",
    "{count:up to d} spoilt {unit}{count:s} left out, the first at {first:d}",
    merge=largest("count"),
)
SAMPLES_LEFT_OUT = Message(
    "data.samples_left_out", "{count:up to d} spoilt sample{count:s} left out", merge=largest("count")
)
