"""These are the warnings and notes about OCT scans, which despeckling, super-resolution and segmentation share."""

from ...core.messages import Message

FALSE_COLOURS = Message(
    "oct.false_colours",
    "Unlike colours in this picture have the same brightness, as in a rainbow scale or an overlay, so its grey values "
    "are not the signal: export the scan in grey.",
    cause="The scan was exported in false colours, or with a large overlay. Read as grey, weak and strong echoes look "
    "alike.",
    remedy="Export it in grey, without overlays.",
)
NO_LAYERS = Message(
    "oct.no_layers",
    "This has no layers, so it may be an en-face picture or an angiogram, whose fine vessels are taken for speckle "
    "and erased. Use the B-scans instead, or lower {@strength}.",
    cause="Its capillaries cannot be told from speckle, and are erased.",
    remedy="Use the B-scans instead, or lower **Strength**.",
)
STRUCTURE_REMOVED = Message(
    "oct.structure_removed",
    "Structure was removed along with the speckle. Turn on {@mark_lost} to see where. {advice}",
    cause="Over 0.5% of a B-scan lost lines or blobs that are much stronger than speckle. Text and marks that are "
    "drawn on it count too.",
    remedy="Tick **Mark lost structure** to see where. Use the default method, a lower **Strength** or fewer "
    "neighbours.",
)
NEIGHBORS_USED = Message("oct.neighbors_used", "{share:.0%} of the neighbours' pixels matched and were used")
