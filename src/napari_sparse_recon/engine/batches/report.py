"""How one input of a batch went."""

from dataclasses import dataclass
from typing import Literal

from ...core.messages import Remark
from ..execution.failures import explain
from .file_run import FileRun
from .items import Item

State = Literal["done", "already done", "part of a set", "failed"]


@dataclass(frozen=True)
class Report:
    item: Item
    state: State
    message: str = ""
    """Why it failed, or what was estimated and assumed."""
    warnings: tuple[Remark, ...] = ()


def report_on(item: Item, running: FileRun) -> Report:
    """Execute it. Only a lost cluster, which would fail every input, is raised."""
    try:
        result = running.execute()
    except ConnectionError:
        raise
    except Exception as error:
        return Report(item, "failed", explain(error))
    limit = () if result.converged else (f"stopped at the limit of {result.iterations} iterations",)
    state: State = "already done" if running.was_done else "done"
    return Report(item, state, "; ".join(result.notes + limit), result.warnings)
