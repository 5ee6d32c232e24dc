"""This module runs a short piece of work that the user has asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ...engine.execution.control import Control
from ..controls.status import StatusLabel
from ..pending import BackgroundTask


class ExclusiveTask(BackgroundTask):
    """This task is never dropped for a later one, and tells the `status` if it fails."""

    def __init__(self, status: StatusLabel) -> None:
        super().__init__(status, partial(status.tell, error=True))

    def start(self, work: Callable[[], Any], deliver: Callable[[Any], None], control: Control | None = None) -> None:
        if self.busy:
            raise ValueError("Wait until the last one has finished.")
        super().start(work, deliver, control)
