"""This module says which figures the table shows, and what each means."""

from collections.abc import Collection
from typing import NamedTuple

LOWER, HIGHER = "↓", "↑"


class Column(NamedTuple):
    """This describes one column of the table."""

    heading: str
    better: str
    help: str


COLUMNS = {
    "Misfit": Column(
        "Misfit", LOWER, "1 if just the noise was removed, and more if structure was lost or speckle kept."
    ),
    "Sharpness": Column("Edges", HIGHER, "Sharpness: the mean slope across the edges."),
    "Grain": Column("Grain", LOWER, "The fine noise that is left in the background."),
    "CNR": Column("CNR", HIGHER, "Contrast to noise in even, bright tissue. Any smoothing raises it."),
    "SNR (dB)": Column("SNR", HIGHER, "The peak over the background's noise, in dB. Any smoothing raises it."),
    "Contrast": Column("Contrast", "", "Between the signal and the background. Removing noise should not change it."),
    "PSNR (dB)": Column("PSNR", HIGHER, "Closeness to the reference, in dB."),
    "SSIM": Column("SSIM", HIGHER, "Structural similarity to the reference: 1 if they are equal."),
    "Ref. SNR (dB)": Column("Ref. SNR", HIGHER, "The reference's energy over the error's, in dB."),
    "Regressed SNR (dB)": Column(
        "Fit SNR", HIGHER, "Closeness to the reference after the best gain and offset, in dB."
    ),
    "RMS divergence": Column("Diverg.", LOWER, "The RMS divergence, which an incompressible flow does not have."),
    "Vector error": Column("Error", LOWER, "The RMS length of the difference from the reference."),
    "Residual RMS": Column("Residual", "", "The RMS of the data minus what the result predicts."),
    "Residual whiteness": Column("Whiteness", HIGHER, "1 if neighbouring residuals are unrelated, as white noise is."),
    "Time (s)": Column("Time", "", "Seconds, with choosing the settings."),
    "Iterations": Column("Iterations", "", "On the frame that took the most."),
}
_FOR_OCT = ("CNR", "Sharpness")
_BY_FUNCTION = {"despeckle": _FOR_OCT, "super_resolve": _FOR_OCT, "denoise_flow": ("Vector error", "RMS divergence")}


def main_columns(function: str, known: Collection[str], *, has_regions: bool) -> list[str]:
    """Return the fit to the data, two figures that suit the method and what the user has given, and the time."""
    pair = _BY_FUNCTION.get(function, ("Sharpness", "Grain"))
    if "SSIM" in known:
        pair = ("Regressed SNR (dB)" if "Regressed SNR (dB)" in known else "PSNR (dB)", "SSIM")
    elif has_regions and "CNR" in known:
        pair = ("CNR", "Contrast")
    return [name for name in ("Misfit", *pair, "Time (s)") if name in known]
