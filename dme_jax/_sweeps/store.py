"""Where a sweep's results go: arrays in memory, or a Zarr store that can be resumed."""

import contextlib
import itertools
import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._batches.runner import Outcomes
from .._batches.storing import exclusive_lock, is_full, write_failure
from .._errors import StoreError, require_version
from .._model.numbers import Numbers
from .members import POINTS, Members, Region, shape_of

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
KIND = "dme-jax sweep"
LINE = "line"
TRAIT_AXES = ("trait", "other_trait")
_FINISHED = "finished"
_MOST_BYTES = 4 * 2**30


class Schema(NamedTuple):
    """The variables of a sweep: its time series, and its scalars with their fill values."""

    members: Members
    times: Numbers
    series: tuple[str, ...]
    scalars: dict[str, Any]
    attributes: dict[str, Any]
    lines: tuple[str, ...] = ()  # Empty for a single model.
    traits: tuple[str, ...] = ()
    trait_axes: tuple[int, ...] = ()  # How many each series has, if the traits have names.

    @property
    def width(self) -> int:
        """The values of one series that each member has."""
        traits = len(self.traits) ** max(self.trait_axes, default=0)
        return self.times.size * max(len(self.lines), 1) * traits

    def variables(self) -> dict[str, tuple[tuple[str, ...], tuple[int, ...], Any]]:
        """The dimensions, shape and fill value of each."""
        dimensions, shape = self.members.dimensions, self.members.shape
        if self.lines:
            dimensions, shape = (*dimensions, LINE), (*shape, len(self.lines))
        timed = {
            name: (
                (*dimensions, "time", *TRAIT_AXES[:count]),
                (*shape, self.times.size, *[len(self.traits)] * count),
                np.nan,
            )
            for name, count in itertools.zip_longest(self.series, self.trait_axes, fillvalue=0)
        }
        scalars = {
            name: (dimensions, shape, fill_value) for name, fill_value in self.scalars.items()
        }
        return timed | scalars  # pyright: ignore[reportReturnType]

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        members = self.members
        swept = {
            name: (name if members.is_grid else POINTS, x) for name, x in members.columns.items()
        }
        lines = {LINE: (LINE, np.array(self.lines, dtype=object))} if self.lines else {}
        names, axes = (
            np.array(self.traits, dtype=object),
            TRAIT_AXES[: max(self.trait_axes, default=0)],
        )
        return (
            swept
            | lines
            | {"time": ("time", np.asarray(self.times))}
            | {x: (x, names) for x in axes}
        )


def _write_block(arrays: dict[str, Any], region: Region, outcomes: Outcomes) -> None:
    for name, values in outcomes.items():
        arrays[name][region] = values.reshape(*shape_of(region), *values.shape[1:])


class Memory:
    """Results held in NumPy arrays."""

    def __init__(self, schema: Schema) -> None:
        needed = 8 * schema.members.size * schema.width * len(schema.series)
        if needed > _MOST_BYTES:
            raise ValueError(
                f"The results would take {needed / 2**30:.1f} GB of memory. Give a `store` to "
                "write them to, or fewer times, or `keep` fewer quantities."
            )
        self.schema = schema
        self.arrays = {  # Every block is written before they are read.
            name: np.empty(shape, dtype=object if fill_value == "" else type(fill_value))
            for name, (_, shape, fill_value) in schema.variables().items()
        }

    def has(self, region: Region) -> bool:
        return False

    def write(self, region: Region, outcomes: Outcomes) -> None:
        _write_block(self.arrays, region, outcomes)

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        variables = {
            name: (spec[0], self.arrays[name]) for name, spec in self.schema.variables().items()
        }
        return xr.Dataset(variables, self.schema.coordinates(), self.schema.attributes)


def _attributes(path: Path) -> dict[str, Any]:
    import zarr

    try:
        attributes = dict(zarr.open_group(path, mode="r").attrs)
    except PermissionError as error:
        raise ValueError(
            f"{path} cannot be read ({error.strerror}). Get permission, or give another path."
        ) from error
    except (OSError, ValueError):  # Zarr has several of each for what is not a group.
        attributes = {}
    if attributes.get("format") != KIND:
        raise ValueError(
            f"{path} is not the store of a sweep, and is left as it is. Give another path."
        )
    require_version(attributes.get("format_version"), FORMAT_VERSION)
    return attributes


def open_store(path: Path) -> "xr.Dataset":
    """A stored sweep, whose arrays are read when they are used."""
    import xarray as xr

    _attributes(path)
    dataset = xr.open_dataset(path, engine="zarr", consolidated=False, cache=False)
    if _FINISHED in dataset and not dataset[_FINISHED].to_numpy().all():
        message = f"The sweep in {path} is not finished. Run it again with the same store to go on."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return dataset
    return dataset.drop_vars(_FINISHED, errors="ignore")


def create_whole(path: Path, write: Any) -> None:
    """Create a folder atomically: `write` fills a temporary one, which is moved to `path`.

    An empty folder at `path` is replaced.
    """
    draft = path.with_name(f".dme-{secrets.token_hex(8)}.zarr")
    try:
        draft.mkdir()
        write(draft)
        if path.is_dir():  # Windows moves nothing onto a folder.
            path.rmdir()
        os.replace(draft, path)
    except OSError as error:
        fix = "Give a new name in a folder that exists."
        fix = "Make room, and run it again." if is_full(error) else fix
        kind = StoreError if is_full(error) else ValueError
        raise kind(f"{path} cannot be written ({error.strerror}). {fix}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextlib.contextmanager
def lock_store(store: str | os.PathLike | None) -> Iterator[None]:
    """Lock the store, if there is one. The lock file lies beside it, where Zarr does not look."""
    if store is None:
        yield
        return
    path = Path(store).expanduser()
    real = Path(os.path.realpath(path))
    with exclusive_lock(path, real.parent / f".{real.name}.lock", "sweep"):
        yield


class Store:
    """Results in a Zarr store, with a chunk for each block.

    A block counts as finished only once all of it is written, so the process may be killed at any
    moment.
    """

    def __init__(self, schema: Schema, path: Any) -> None:
        import zarr

        self.schema, self.path = schema, Path(path).expanduser()
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            create_whole(self.path, self._create)
        self.attributes = _attributes(self.path)
        self.arrays: dict[str, Any] = dict(zarr.open_group(self.path, mode="r+").arrays())

    def _create(self, path: Path) -> None:
        import zarr

        schema, members = self.schema, self.schema.members
        attributes = schema.attributes | (
            {} if members.is_grid else {"coordinates": " ".join(members.columns)}
        )
        group = zarr.open_group(path, mode="w", attributes=attributes)
        for name, (dimension, values) in schema.coordinates().items():
            kind = str if values.dtype == object else values.dtype
            array = group.create_array(
                name, shape=values.shape, dtype=kind, dimension_names=[dimension]
            )
            array[:] = values
        block = members.block_shape(schema.width)
        variables = schema.variables() | {_FINISHED: (members.dimensions, members.shape, False)}
        for name, (dimensions, shape, fill_value) in variables.items():
            options: Any = {
                "dtype": type(fill_value),
                "fill_value": fill_value,
                "dimension_names": dimensions,
            }
            group.create_array(name, shape=shape, chunks=(*block, *shape[len(block) :]), **options)

    def has(self, region: Region) -> bool:
        return bool(self.arrays[_FINISHED][region].all())

    def write(self, region: Region, outcomes: Outcomes) -> None:
        try:
            _write_block(self.arrays, region, outcomes)
            self.arrays[_FINISHED][region] = True
        except OSError as error:
            raise write_failure(self.path, "sweep", error) from error

    def read(self, region: Region) -> Outcomes:
        """What `write` was given."""
        blocks = {name: self.arrays[name][region] for name in self.schema.variables()}
        return {name: x.reshape(-1, *x.shape[len(region) :]) for name, x in blocks.items()}

    def dataset(self) -> "xr.Dataset":
        return open_store(self.path)
