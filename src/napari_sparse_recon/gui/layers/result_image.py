"""This module gathers a widget's result as the one image that Save writes."""

from dataclasses import replace
from typing import Any

from ...engine.planning.channels import with_other_channels
from ...engine.planning.job import Job
from ...io.stored import StoredImage
from .lineage import split_channels
from .live import LiveLayers
from .source import Source
from .writer import image_of


def result_image(result: LiveLayers) -> StoredImage:
    """Return it with its further outputs as extras, and with the channels that were not ticked as they were."""
    image, source = image_of(result.channels_of(result.saved)), result.source
    extras = {
        name: replace(image_of(layers), recipe=None, warnings=())
        for name in result.run.job.outputs
        if name not in (result.saved, "data") and (layers := result.channels_of(name))
    }
    image = replace(image, extras=extras)
    chosen, others = unticked_channels(result.viewer, source, result.run.job)
    if result.role == "preview" or not others or len(result.channels_of(result.saved)) != len(chosen):
        return image
    return with_other_channels(image, chosen, others)


def unticked_channels(viewer: Any, source: Source, job: Job) -> tuple[list[int], dict[int, StoredImage]]:
    """Return the numbers of a job's channels, and by number the others that can stand beside its result."""
    chosen, unticked = split_channels(viewer.layers, source.layers) if job.improves_input else ((), {})
    return sorted(chosen), {number: image_of([layer]) for number, layer in unticked.items()}
