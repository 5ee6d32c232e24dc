"""This module does what every one-call function does with its arguments."""

from collections.abc import Mapping
from typing import Any

from ..core.checks import as_array
from ..core.method import Method
from ..core.result import Result, issue_warnings
from ..engine.batches.request import Request, run_in_memory
from ..engine.execution.run import Run
from ..engine.planning.channels import checked_channels
from ..engine.planning.job import Job
from ..engine.recipes.inputs import RecipeInput
from ..engine.recipes.recipe import Recipe
from ..io.stored import stored_image


def call(method: Method, arguments: Mapping[str, Any]) -> Result:
    """Run `method` with a public function's ``locals()``, of which the first is the input."""
    (_, data), *others = arguments.items()
    options = dict(others)
    axes, device, callback = options.pop("axes"), options.pop("device"), options.pop("callback")
    if channels := checked_channels(options.pop("channels", None)):
        request = Request(Recipe(method, None, options, (), only_channels=channels), axes, device=device)
        source = RecipeInput(stored_image(as_array(data, "The input", allow_complex=method.accepts_complex), None))
        return announce(run_in_memory(request, source, callback), depth=2)
    return announce(Run(Job.create(method, data, options, axes), device=device, callback=callback).execute(), depth=2)


def announce(result: Result, depth: int) -> Result:
    """Raise the result's warnings at the user's line, which is `depth` calls above the caller of this."""
    issue_warnings(result.warnings, depth + 1)
    return result
