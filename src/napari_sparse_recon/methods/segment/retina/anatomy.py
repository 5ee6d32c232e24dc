"""This module describes a retina as OCT shows it: a stack of layers, each with a brightness and a thickness.

Brightness is on a compressed scale, on which the vitreous is 0 and the brightest band about 1. A thickness is a share
of the retina's median thickness in the scan, so nothing is assumed about the pixel size or the species.
"""

from dataclasses import dataclass

import numpy as np

from .boundaries import LINES


@dataclass(frozen=True)
class Layer:
    """This describes one layer. The values are empirical: rounded means of healthy eyes on several devices."""

    top: str
    """This is the name of the line along its inner edge."""
    brightness: float
    thickness: float
    spread: float
    """This is the deviation of the logarithm of its thickness. More admits unusual eyes, and wrong lines."""
    at_fovea: float = 1.0
    """Its thickness is multiplied by this in the middle of the pit."""


VITREOUS, CHOROID = 0.0, 0.4
"""These are the brightnesses before the first layer and behind the last."""
_DISPLACED = 0.1
"""The fovea lacks the inner layers."""
LAYERS = (
    Layer("ilm", 0.82, 0.09, 0.9, _DISPLACED),  # nerve fibres
    Layer("rnfl", 0.48, 0.23, 0.45, _DISPLACED),  # ganglion cells and inner plexiform layer
    Layer("ipl", 0.3, 0.11, 0.35, _DISPLACED),  # inner nuclear layer
    Layer("inl", 0.45, 0.085, 0.35, _DISPLACED),  # outer plexiform layer
    Layer("opl", 0.17, 0.2, 0.4, 1.7),  # outer nuclear layer
    Layer("elm", 0.27, 0.085, 0.2),  # limiting membrane and myoid zone
    Layer("ellipsoid_zone", 0.85, 0.05, 0.2),
    Layer("outer_segments", 0.65, 0.04, 0.4),
    Layer("interdigitation_zone", 0.95, 0.11, 0.25),  # with the pigment epithelium
)
EDGES = (*(layer.top for layer in LAYERS), "rpe")
"""These are the lines that the layers lie between."""
ILM, RNFL, IPL, OPL, ELM, ZONE, RPE = map(EDGES.index, ("ilm", "rnfl", "ipl", "opl", "elm", "ellipsoid_zone", "rpe"))
REPORTED = tuple(index for index, name in enumerate(EDGES) if name in LINES)
"""The others only help to place these."""
OUTLINE = (ILM, OPL, ZONE, RPE)
"""These lines part the retina into a bright, a dark and a very bright band, by which it is found."""


@dataclass(frozen=True, eq=False)
class LayerModel:
    """This holds what is expected of a stack of layers. Brightnesses run from the vitreous to the choroid."""

    darkest: np.ndarray
    brightest: np.ndarray
    """A pixel between the `darkest` and this belongs in its layer at no cost."""
    steps: np.ndarray
    """The brightness rises by this much across each line."""
    thickness: np.ndarray
    """It is indexed by column and layer, and may have one column for all."""
    spread: np.ndarray


def usual_brightness() -> np.ndarray:
    return np.array([VITREOUS, *(layer.brightness for layer in LAYERS), CHOROID])


def layered_model(brightness: np.ndarray, pit: np.ndarray, tolerance: float) -> LayerModel:
    """Return the model of all `LAYERS` with this `brightness`. The `pit` is 1 in the middle of a fovea, and else 0."""
    thickness, spread, at_fovea = np.array([(each.thickness, each.spread, each.at_fovea) for each in LAYERS]).T
    darkest, brightest = brightness - tolerance, brightness + tolerance
    # Fluid gathers in the nuclear layers, nerve fibres shine where they face the beam, and a choroid can be anything.
    darkest[[0, 1 + IPL, 1 + OPL, -1]], brightest[[1 + ILM, -1]] = -np.inf, np.inf
    local = thickness * (1 + pit[:, None] * (at_fovea - 1))
    return LayerModel(darkest, brightest, np.diff(usual_brightness()), local, spread)


def outline_model(tolerance: float) -> LayerModel:
    """Return the model of the three bands between the lines of the `OUTLINE`."""
    usual, tops = usual_brightness(), OUTLINE[:-1]
    least, most = (extreme.reduceat(usual[1:-1], tops) for extreme in (np.minimum, np.maximum))
    darkest = np.array([-np.inf, least[0], -np.inf, least[2], -np.inf])
    brightest = np.array([VITREOUS, np.inf, most[1], np.inf, CHOROID]) + tolerance
    thickness = np.add.reduceat([layer.thickness for layer in LAYERS], tops)
    spread = np.add.reduceat([layer.spread * layer.thickness for layer in LAYERS], tops) / thickness
    return LayerModel(darkest, brightest, np.diff(usual)[[*OUTLINE]], thickness[None], spread)
