"""A widget's result as the one image that Save writes."""

from dataclasses import replace

from ...engine.planning.channels import with_other_channels
from ...io.stored import StoredImage
from .lineage import split_channels
from .live import LiveLayers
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
    if result.role == "preview" or not result.run.job.improves_input:
        return image
    chosen, unticked = split_channels(result.viewer.layers, source.layers)
    if not unticked or len(result.channels_of(result.saved)) != len(chosen):
        return image
    others = {number: image_of([layer]) for number, layer in unticked.items()}
    return with_other_channels(image, sorted(chosen), others)
