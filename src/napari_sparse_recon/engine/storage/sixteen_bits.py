"""Results in 16 bits. Each records the range that its scale holds, so that a batch can give all of them one."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from ...io.images import read_image
from ...io.quantize import ValueRange, as_uint16
from ...io.stored import StoredImage
from ...io.writers import write_image
from .checksum import with_checksum


def in_16_bits(image: StoredImage, ranges: Mapping[str, ValueRange]) -> StoredImage:
    recorded = {name: asdict(values) for name, values in ranges.items()}
    return replace(as_uint16(image, ranges), run={**image.run, "ranges": recorded})


def share_one_scale(outputs: Sequence[Path]) -> None:
    """Write again those of the results whose scale is not the one that holds them all."""
    own = {
        output: {name: ValueRange(**values) for name, values in read_image(output).run["ranges"].items()}
        for output in outputs
    }
    common: dict[str, ValueRange] = {}
    for ranges in own.values():
        common |= {name: values | common.get(name, values) for name, values in ranges.items()}
    for output, ranges in own.items():
        if any(values.encoding != common[name].encoding for name, values in ranges.items()):
            image = in_16_bits(read_image(output), {name: common[name] for name in ranges})
            write_image(output, with_checksum(image), overwrite=True)
