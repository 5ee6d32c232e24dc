"""What every one-call function does with its arguments."""

from collections.abc import Mapping
from typing import Any

from ..core.method import Method
from ..core.result import Result
from ..engine.job import Job
from ..engine.run import Run


def call(method: Method, arguments: Mapping[str, Any]) -> Result:
    """Run `method` with a public function's ``locals()``, of which the first is the input."""
    (_, data), *others = arguments.items()
    options = dict(others)
    axes, callback = options.pop("axes"), options.pop("callback")
    return Run(Job.create(method, data, options, axes), callback=callback).execute()
