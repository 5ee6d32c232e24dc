"""This module chooses the names and the colours in which an image's channels are shown."""

from bisect import bisect
from collections.abc import Sequence

from ..core.calibration import Channel
from .stored import StoredImage

_NAMED = {
    **{"#ff0000": "red", "#00ff00": "green", "#0000ff": "blue", "#ffffff": "gray"},
    **{"#00ffff": "cyan", "#ff00ff": "magenta", "#ffff00": "yellow"},
}
_IN_TURN = ("green", "magenta", "cyan", "yellow", "blue", "red")
_BANDS, _BAND_COLOURS = (0.495, 0.56, 0.64), ("blue", "green", "red", "magenta")
"""These are wavelengths of emission, in µm: the usual places of DAPI, GFP, the red dyes and the far-red ones."""


def channel_looks(image: StoredImage) -> list[tuple[str, str]]:
    """Return a name and a colormap for each: the file's own, or else the first kind that tells them all apart."""
    count = image.calibration.sizes["C"]
    channels, waves = image.channels or (Channel(),) * count, image.optics.wavelengths or (None,) * count
    recorded = [_NAMED.get(channel.colour or "", channel.colour) for channel in channels]
    by_wave = [_BAND_COLOURS[bisect(_BANDS, wave)] if wave else None for wave in waves]
    is_coloured = all(recorded) and len(set(recorded)) > 1
    in_turn = [_IN_TURN[index % len(_IN_TURN)] for index in range(count)]
    colours = [str(colour) for colour in recorded] if is_coloured else _distinct(by_wave) or in_turn
    names = (
        _distinct([channel.name for channel in channels])
        or _distinct([f"{1e3 * wave:.0f} nm" if wave else None for wave in waves])
        or _distinct([None if colour.startswith("#") else colour for colour in colours])
        or [f"channel {index}" for index in range(count)]
    )
    return list(zip(names, colours, strict=True))


def _distinct(values: Sequence[str | None]) -> list[str]:
    known = [value for value in values if value]
    return known if len(set(known)) == len(values) else []


def hex_of(colormap: str) -> str:
    """Return the full colour of one of these colormaps, as #rrggbb."""
    return next((colour for colour, name in _NAMED.items() if name == colormap), colormap)


_MAX_CONTRAST_RATIO = 4
"""An input is shown at its result's contrast up to this ratio of their ranges. It is empirical."""


def shows_at(own_limits: Sequence[float], limits: Sequence[float]) -> bool:
    """Return whether an input with its `own_limits` of contrast can still be seen at a result's `limits`.

    A widefield stack's result gathers the light of many planes, and at its contrast the input would be black.
    """
    return _MAX_CONTRAST_RATIO * (own_limits[1] - own_limits[0]) >= limits[1] - limits[0]
