"""This module holds what is asked of every input, and takes an input through a recipe's steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from ...core.messages import Remark, as_remark
from ...core.result import Iterate, Result
from ...io.faults import reading
from ...io.parts import materialize
from ...io.readers.plate import read_site
from ...io.stored import StoredImage
from ..execution.cluster import Cluster
from ..execution.dispatch import asked_device
from ..execution.run import Run
from ..planning.job import Job
from ..recipes.inputs import InputRemarks, RecipeInput, open_input, options_fingerprint
from ..recipes.label_files import with_label_file
from ..recipes.recipe import Recipe
from ..recipes.steps import handed_on, job_for, steps_left
from ..storage.disk_store import Origin
from ..storage.result_file import as_image
from ..tables import with_named_tables, without_tables
from .items import Item, ProtectedPaths

DTYPES = ("float32", "uint16")


@dataclass(frozen=True, eq=False)
class Request:
    """A request is a recipe with the options of its run, which hold for every input."""

    recipe: Recipe
    axes: str | None = None
    series: int | None = None
    memory: int | str | None = None
    scheduler: str | Cluster | None = None
    overwrite: bool = False
    dtype: str = "float32"
    """This is the type of the last step's file."""
    device: str = "auto"
    protected: ProtectedPaths = ProtectedPaths(())
    """These are all the inputs of its batch."""

    def __post_init__(self) -> None:
        asked_device(self.device)
        if self.dtype not in DTYPES:
            raise ValueError(f"dtype must be {' or '.join(map(repr, DTYPES))}, not {self.dtype!r}.")

    @cached_property
    def fingerprint(self) -> str:
        """Return a digest of everything but the input that shapes a result."""
        recipe = self.recipe
        facts: dict[str, object] = {
            "function": recipe.method.name,
            "axes": [self.axes, recipe.axes],
            "series": self.series,
        }
        if recipe.earlier:
            facts |= {"before": self.up_to(recipe.earlier).fingerprint, "takes": recipe.takes.model_dump()}
        if recipe.only_channels:
            facts |= {"only_channels": recipe.only_channels}
        if self.dtype != "float32":
            facts |= {"dtype": self.dtype}
        return options_fingerprint(facts | {**recipe.fallbacks, **recipe.options})

    def up_to(self, step: Recipe) -> "Request":
        """Return the request that ends with one of the recipe's earlier steps."""
        return replace(self, recipe=step, dtype="float32")

    def open(self, item: Item) -> RecipeInput:
        """Open an input, with the path of its labels if the recipe takes any from files."""
        series = self.series if item.series is None else item.series
        if item.site:
            with reading(item.given):
                image = read_site(item.site, series)
            count = image.series_count if series is None else 1
            source = RecipeInput(image, untouched=True, images_in_file=count, series=series)
        else:
            source = open_input(self.recipe.steps[0].method, item.source, series, item.later, self.memory)
        return with_label_file(self.recipe, source)

    def job(self, source: RecipeInput) -> tuple[Job, InputRemarks]:
        """Return the job of the last step. The axes that were asked for are not those of an earlier step's result."""
        return job_for(self.recipe, source, None if source.history else self.axes)

    def last_input(self, source: RecipeInput, run_step: Callable[["Request", RecipeInput], StoredImage]) -> RecipeInput:
        """Run the earlier steps, and give what the last step takes."""
        steps, source = steps_left(self.recipe, source)
        for step, following in pairwise(steps):
            image, known = run_step(self.up_to(step), source), source.remarks or InputRemarks()
            remarks = InputRemarks(
                _titled(image.result_notes, step.method.title, known.notes),
                _titled(image.warnings, step.method.title, known.warnings),
            )
            handed = handed_on(image, following.takes, remarks, untouched=bool(image.files))
            source = replace(handed, label_file=source.label_file)
        return source


def run_in_memory(request: Request, source: RecipeInput, callback: Callable[[Iterate], object] | None = None) -> Result:
    """Run all the steps of a request without writing any file."""

    def solved(step: Request, given: RecipeInput) -> tuple[Job, Result]:
        job, remarks = step.job(given)
        run = Run(job, memory=step.memory, scheduler=step.scheduler, device=step.device, callback=callback)
        return job, remarks.added_to(run.execute())

    def run_step(step: Request, given: RecipeInput) -> StoredImage:
        return unsaved_image(*solved(step, given), given)

    last = request.last_input(with_label_file(request.recipe, source), run_step)
    job, result = solved(request, last)
    result = with_named_tables(result, last.image.with_axes(job.axes).position_names)
    if not job.passes_other_channels:
        return result
    return replace(result, data=materialize(unsaved_image(job, replace(result, extras={}), last).data))


def unsaved_image(job: Job, result: Result, source: RecipeInput) -> StoredImage:
    """Return the image of a result that goes into no file, and so needs no fingerprints."""
    return as_image(job, without_tables(result), source.image, Origin("", ""))


def _titled(remarks: Sequence[str], title: str, titled_already: Sequence[str]) -> tuple[Remark, ...]:
    return tuple(remark if remark in titled_already else remark.under(title) for remark in map(as_remark, remarks))
