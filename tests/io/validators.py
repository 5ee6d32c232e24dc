"""The standards' own models, which every file that we write must satisfy."""

import ome_types
import pydantic_zarr.v2
import tifffile
import zarr
from ome_zarr_models.v04 import BioFormats2Raw, Image, ImageLabel, Labels

for _model in (BioFormats2Raw, Image, ImageLabel, Labels):  # left half defined by pydantic 2.13 and later
    _model.model_rebuild(_types_namespace=vars(pydantic_zarr.v2))


def validate(path):
    if path.is_file():
        with tifffile.TiffFile(path) as file:
            ome_types.from_xml(file.ome_metadata, validate=True)
        return
    for description in path.rglob("METADATA.ome.xml"):
        ome_types.from_xml(description.read_text(), validate=True)
    models = {
        "bioformats2raw.layout": BioFormats2Raw,
        "multiscales": Image,
        "image-label": ImageLabel,
        "labels": Labels,
    }
    groups = [zarr.open_group(marker.parent, mode="r") for marker in path.rglob(".zgroup")]
    assert [model.from_zarr(group) for group in groups for key, model in models.items() if key in group.attrs]
