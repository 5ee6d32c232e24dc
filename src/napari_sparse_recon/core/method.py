"""The protocol between a method and the engine. A method sees one frame at a time, and no dask or layers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ..numerics.devices import CPU, Device
from .axes import usual_axes
from .calibration import CalibratedImage, Calibration
from .messages import Remark
from .result import Result
from .settings import Presentation, Settings

S = TypeVar("S", bound=Settings)
State = TypeVar("State")
PartReader = Callable[[Mapping[str, int | range], str], np.ndarray]
"""It takes an index or a range for each axis of the input, and returns that part as float32 in this order of axes."""


@dataclass(frozen=True)
class ArrayInput:
    """An array that a method takes besides its main input, such as a PSF or a mask."""

    name: str
    help: str
    shown: Presentation = Presentation()
    per_channel: bool = False
    """A list with one array for each channel is accepted too."""
    is_kept_in_recipes: bool = True
    """False if it belongs to one input, so that a recipe must not lend it to the next."""


@dataclass(frozen=True)
class FoundAxes:
    """The axes that a method takes an input to have, when the input does not name them."""

    axes: str
    warnings: tuple[Remark, ...] = ()
    """Why the guess is doubtful, where a wrong one would change the figures."""


@dataclass(frozen=True)
class Output:
    """One array that a method makes from a frame."""

    axes: str
    shape: tuple[int, ...]
    dtype: type = np.float32
    covers_input: bool = True
    """Each axis that it shares with the input spans the same extent, if perhaps on a finer grid."""


@dataclass(frozen=True)
class Layout:
    """What a method takes at once from an n-D input, and what it makes of it. Other axes go frame by frame."""

    frame: str
    """The axes of a frame, in the order in which the method wants them."""
    outputs: Mapping[str, Output]
    """"data" is the result; the others become its extras. An axis that the input lacks is put last."""
    aligned: Mapping[str, str] = field(default_factory=dict)
    """The axes of each array input that lies over the input and is cut with it. It may lead with other axes of the
    input too, as a mask for each time point does."""
    neighbors: tuple[str, int] | None = None
    """A frame-by-frame axis, and how many frames on each side come along as an extra first axis."""
    notes: tuple[str, ...] = ()
    """What follows from the input's axes, for the notes."""
    has_table: bool = False
    """Whether `Method.measure` makes the extra "table" of this input."""
    is_summarised: bool = False
    """Whether `Method.summarise` is called. It then makes any table, in place of `Method.measure`."""
    summaries: Mapping[str, str] = field(default_factory=dict)
    """By name, the axes of the maps that it adds. They lie over the input, except along C."""
    unmatched: str = ""
    """Axes of a frame along which an aligned array may have any length, as repeated flat fields do."""
    is_local: bool = False
    """Whether `Method.prepare` gives a `Plan.halo`. If so, it may be shown only part of a very large frame."""
    signal: Callable[["Frame"], float] | None = None
    """If it is given, the frame where it is largest is the typical one, rather than the middle frame."""
    is_tracked: bool = False
    """Whether "data" holds cells whose labels are to be linked along T, once all frames are solved."""
    survey: Callable[[PartReader, int], Any] | None = None
    """If it is given, it may read all over the input for a channel. `Method.prepare` gets what it returns."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The data of one solve. The method owns these arrays and may overwrite them."""

    data: np.ndarray
    """C-ordered float32 (or complex64) with the axes `Layout.frame`. NaN marks missing data."""
    axes: str
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The array inputs that were given, as float32, for this channel and this part of the input."""
    channel: int = 0
    centre: int = 0
    """With `Layout.neighbors`, the index along the first axis of the frame to be solved."""
    start: np.ndarray | None = None
    """An earlier result for this frame, to start from if that helps."""
    corner: tuple[int, ...] = ()
    """The index in the input of its first sample, along each of `Layout.frame`, for notes that say where."""
    device: Device = CPU
    """Where `Method.iterate` is to put the arrays that it solves with. Its outputs are NumPy arrays all the same."""
    position: Mapping[str, int] = field(default_factory=dict)
    """Its index along each frame-by-frame axis."""
    whole_shape: tuple[int, ...] = ()
    """The input's size along each of `Layout.frame`, which is more than a tile's own."""
    surveyed: Any = None
    """For `Method.prepare`, what `Layout.survey` found."""


@dataclass(frozen=True, eq=False)
class Plan(Generic[S, State]):
    """Everything that is decided once per channel, so that tiles have no seams and time series do not flicker."""

    settings: S
    """With every automatic value resolved, `max_iter` and `tol` included."""
    state: State
    """Whatever else `Method.iterate` needs. It must pickle, stay unchanged, and suit frames of any shape."""
    notes: tuple[str, ...] = ()
    """Short phrases for the notes: what was estimated or assumed."""
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Extras that do not belong to a frame, such as the PSF that was used."""
    halo: Mapping[str, int] | None = None
    """For a local method, the overlap that a tile needs along each axis that may be cut."""
    warnings: tuple[Remark, ...] = ()
    """Why the channel's result may be wrong, and what to do."""


@dataclass(frozen=True, eq=False)
class Step:
    """What a method yields after each iteration. The callables are used, if at all, before it is resumed."""

    change: float
    """The relative change that `tol` is compared with. If it is not finite, the run fails."""
    outputs: Callable[[], Mapping[str, np.ndarray]]
    """Builds the arrays of `Layout.outputs`. The engine copies them."""
    objective: Callable[[], float] | None = None
    counts: bool = True
    """False for a starting guess, which is shown but is no iteration."""
    may_stop: bool = True
    """False while a later stage is still to come, however small the change."""
    final: bool = False
    """True if the method's own rule ends the solve here, as it does for a direct method's only step."""
    notes: tuple[str, ...] = ()
    """What was found in this frame. Those of the last step are reported. One with figures comes from a `Message`."""
    warnings: Callable[[], Iterable[Remark]] = tuple
    """Checks this frame's result, and says why it may be wrong and what to do. Only the last step is asked."""

    def ends(self, tolerance: float) -> bool:
        return self.final or (self.counts and self.may_stop and self.change < tolerance)


class Method(ABC, Generic[S, State]):
    """A family of algorithms behind one function, one command and one widget."""

    name: ClassVar[str]
    """The name of its public function, which recipes and the command line use too."""
    title: ClassVar[str]
    settings: type[S]
    array_inputs: ClassVar[tuple[ArrayInput, ...]] = ()
    accepts_complex: ClassVar[bool] = False
    has_gpu_path: ClassVar[bool] = False
    """Whether `iterate` solves on `Frame.device`."""

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        """Return the axes of an input that does not name them."""
        return usual_axes(len(shape))

    def find_axes(self, data: Any, options: Mapping[str, Any]) -> FoundAxes:
        """Return what `guess_axes` does, unless a few of the values tell more."""
        return FoundAxes(self.guess_axes(tuple(data.shape)))

    def expand(self, options: Mapping[str, Any], sizes: Mapping[str, int]) -> Mapping[str, Any]:
        """Return the options with any that names something stored replaced by its content, so a recipe stands alone."""
        return options

    def settle(self, data: Any, axes: str, settings: S) -> dict[str, Any]:
        """Return the automatic settings on which `layout` depends. It may read a plane of the input, and no more."""
        return {}

    def calibrate(self, calibration: Calibration, made_by: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return the settings that follow from what a file or a layer records, and from any recipe that made it."""
        return {}

    def doubt_file(self, image: CalibratedImage, settings: S, arrays: Collection[str]) -> tuple[Remark, ...]:
        """Return warnings if what a file records, or fails to, does not suit these settings and array inputs."""
        return ()

    @abstractmethod
    def layout(self, sizes: Mapping[str, int], settings: S, arrays: Mapping[str, tuple[int, ...]]) -> Layout:
        """Return the layout from the input's axes and the array inputs' shapes alone, or raise a `ValueError`."""

    @abstractmethod
    def memory(self, shape: tuple[int, ...], settings: S, plan: Plan[S, State] | None) -> int:
        """Return the peak bytes to solve a frame of this shape or, without a `plan`, the least that they could be."""

    @abstractmethod
    def prepare(self, frame: Frame, settings: S) -> Plan[S, State]:
        """Resolve the automatic settings from one typical frame of a channel."""

    def measure(
        self, frame: Frame, result: np.ndarray, corner: Mapping[str, int], settings: S
    ) -> dict[str, np.ndarray]:
        """Return columns of figures for a whole solved frame, whose first pixel is at `corner` of the input."""
        return {}

    def summarise(self, result: Result, given: Any, region: Mapping[str, range], plan: Plan[S, State]) -> Result:
        """Add what follows from the result of a `region` beside the `given` input. Both may be lazy arrays."""
        return result

    def conclude(self, result: Result, sizes: Mapping[str, int], settings: S) -> Result:
        """Add what follows from all frames together, to the result of a part of the input with these `sizes`."""
        return result

    @abstractmethod
    def iterate(self, frame: Frame, plan: Plan[S, State]) -> Iterator[Step]:
        """Solve one frame or tile.

        The engine applies `max_iter` and `tol`, so an iterative solver yields for ever.
        """
