"""This module stores remarks as JSON, for result files and the journal of a run."""

import math
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, NonNegativeInt

from ..core.messages import CATALOGUE, Remark, Span, as_remark


class _Record(BaseModel):
    """This is a remark as it is stored."""

    code: str
    sentence: str
    """This is its text without its places and origins."""
    figures: dict[str, int | float | str | Span] = {}
    places: tuple[dict[str, NonNegativeInt], ...] = ()
    origins: tuple[str, ...] = ()
    varies: bool = False


def record_of(text: str) -> dict[str, Any]:
    """Return the data of a remark, without the parts that it lacks."""
    remark = as_remark(text)
    figures = {
        name: str(value) if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in remark.figures.items()
    }
    parts = {"figures": figures, "places": remark.places, "origins": remark.origins, "varies": remark.varies}
    sentence = str(remark.changed(places=(), origins=()))
    return {"code": remark.code, "sentence": sentence} | {name: part for name, part in parts.items() if part}


def remark_from(record: Any) -> Remark:
    """Return the remark of a record, or raise a `ValueError`. It keeps its words if its message has since changed."""
    known = _Record.model_validate(record)
    remark = as_remark(known.sentence).changed(code=known.code, figures=known.figures, varies=known.varies)
    with suppress(KeyError, ValueError, TypeError, OverflowError):
        if (declared := remark.changed(template=CATALOGUE[known.code].template)) == remark:
            remark = declared
    return remark.changed(places=known.places, origins=known.origins)


def with_records(texts: tuple[str, ...], records: Any) -> tuple[Remark, ...]:
    """Return stored texts with their data. Those of an earlier release have none, and edited ones have lost theirs."""
    with suppress(ValueError, TypeError):
        if (remarks := tuple(map(remark_from, records))) == texts:
            return remarks
    return tuple(map(as_remark, texts))
