"""This module reads the names and colours that a file gives its channels."""

import re
from collections.abc import Sequence
from typing import Any

from ...core.calibration import Channel
from ...core.units import number


def channels_from(count: int, names: Sequence[Any] = (), colours: Sequence[str | None] = ()) -> tuple[Channel, ...]:
    """Return `count` channels with these names and colours.

    A list of another length is left over from before channels were split or merged.
    """
    names, colours = (listed if len(listed) == count else [None] * count for listed in (names, colours))
    channels = tuple(Channel(str(name or "").strip(), colour) for name, colour in zip(names, colours, strict=True))
    return channels if any(channel != Channel() for channel in channels) else ()


def from_parts(parts: Sequence[int]) -> str:
    """Return "#rrggbb" from red, green and blue from 0 to 255."""
    return "#" + "".join(f"{int(part) & 255:02x}" for part in parts[:3])


def from_integer(value: Any, spare_bits: int = 0) -> str | None:
    """Return "#rrggbb" from a packed integer.

    Blue is in the lowest byte, above any `spare_bits`. The integer may be signed.
    """
    packed = number(value)
    return None if packed is None else f"#{int(packed) >> spare_bits & 0xFFFFFF:06x}"


def from_hex(text: Any) -> str | None:
    """Return "#rrggbb" from RRGGBB or AARRGGBB."""
    found = re.fullmatch(r"#?(?:[0-9a-f]{2})?([0-9a-f]{6})", str(text).strip().lower())
    return f"#{found[1]}" if found else None
