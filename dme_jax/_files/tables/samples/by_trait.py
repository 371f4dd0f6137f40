"""Splitting a table's options and rows by trait, so that each is read as a single trait is."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ...._errors import unknown_name
from ...._model.data.correlations import CORRELATION
from ...options.of_tables import Columns
from ...options.pairs import OF_A_PAIR, as_pair, pair_key
from ...options.registry import option_group
from ...text import error_context, first_few, note_and_warn
from ..cells import TOTAL, is_word, plain_name
from ..roles import ALIASES, given_measures, is_native_layout
from ..table import Table

# The options that may name a column for each trait.
PER_TRAIT_OPTIONS = (
    "standard_error",
    "confidence_interval",
    "variance",
    "standard_deviation",
    "genetic_variance",
    "sample_size",
)
_OF_SEVERAL = ("traits", "of_individuals", *OF_A_PAIR)
_OF_TRAITS = ("trait_mean", "trait", "genetic_variance")


class TraitSpec(NamedTuple):
    """How one trait is read.

    Attributes:
        options: The options that would read it alone.
        pairs: The columns of its covariances and correlations with others, by `pair_key`.
        name_column: The column of the traits' names, where each has rows of its own.
        label: What that column calls this trait.
    """

    options: dict[str, Any]
    pairs: dict[str, Any]
    name_column: int | None = None
    label: str = ""

    def rows(self, table: Table) -> Bool[np.ndarray, " rows"] | None:
        """The trait's rows, if not all are. Those with no name are kept, to be reported."""
        if self.name_column is None:
            return None
        return table.text_column(self.name_column).where(lambda text: text in ("", self.label))


def trait_specs(table: Table, options: dict[str, Any]) -> dict[str, TraitSpec]:
    """A reading for each trait by its name, or one under "" for a table that names none."""
    columns = option_group(Columns, options)
    names_column = name_column(table, columns) if _has_traits(table, columns) else None
    if names_column is None and columns.traits is None:
        for name in (name for name in _OF_SEVERAL if getattr(columns, name) not in (None, False)):
            raise ValueError(
                f"`{name}` is for several traits. Name their columns with `traits`, or the column "
                "of their names with `trait_name`."
            )
        return {"": TraitSpec(options, {})}
    sources = _sources(table, columns, names_column)
    traits, is_long = list(sources), names_column is not None
    shared = {
        name: x for name, x in options.items() if name not in (*_OF_SEVERAL, *PER_TRAIT_OPTIONS)
    }
    own = {trait: dict(shared) for trait in traits}
    for name in (name for name in PER_TRAIT_OPTIONS if options.get(name) is not None):
        with error_context(name):
            may_share = is_long or name == "sample_size"
            for trait, column in for_each_trait(table, options[name], traits, may_share).items():
                own[trait][name] = column
    pairs = _pair_columns(table, columns, traits)
    if names_column is None:
        measure = _measure(columns)
        return {x: TraitSpec(own[x] | {measure: sources[x]}, pairs[x]) for x in traits}
    if columns.of_individuals and columns.trait is None:
        raise ValueError("Each trait has rows of its own, so name the values' column with `trait`.")
    names = _names_in(table, names_column)
    headers = {} if columns.correlation else _correlation_columns(table, names)
    for one, other in itertools.permutations(traits, 2):
        is_given = any(pair_key(name, one, other) in pairs[one] for name in OF_A_PAIR)
        if not is_given and sources[other] in headers:
            pairs[one][pair_key("correlation", one, other)] = headers[sources[other]]
    return {x: TraitSpec(own[x], pairs[x], names_column, sources[x]) for x in traits}


def _correlation_columns(table: Table, names: list[str]) -> dict[str, str]:
    """The columns called error_correlation_NAME by that name, in any case or spacing."""
    found = {}
    for column, header in enumerate(table.names):
        if not plain_name(header).startswith(plain_name(CORRELATION)):
            continue
        exact = [name for name in names if CORRELATION + name == header]
        alike = exact or [x for x in names if plain_name(CORRELATION + x) == plain_name(header)]
        if len(alike) == 1:
            found[alike[0]] = table.label(column)
        elif len(names) > 1 and not table.filter_values:
            note_and_warn(
                table.notes,
                f"The column {header} is not named after one of {first_few(names)}, and is not "
                "used.",
                f"Call it {CORRELATION}NAME, or name it with `correlation`.",
            )
    return found


def trait_spec(table: Table, options: dict[str, Any], trait: str | None) -> TraitSpec:
    """The reading of a schedule for one trait, or for all if that is None."""
    columns = option_group(Columns, options)
    if trait is None or (names_column := name_column(table, columns)) is None:
        return TraitSpec(options, {})
    if trait not in (sources := _sources(table, columns, names_column)):
        raise unknown_name(f"trait in the column {table.label(names_column)}:", trait, sources)
    return TraitSpec(options, {}, names_column, sources[trait])


def _has_traits(table: Table, columns: Columns) -> bool:
    """Whether a trait is read. Beside frequencies, a column of traits says something else."""
    if any(getattr(columns, name) is not None for name in ("traits", "trait_name", *_OF_TRAITS)):
        return True
    return not given_measures(columns) and bool(
        table.columns_named(ALIASES["trait_mean"] | ALIASES["genetic_variance"])
    )


def name_column(table: Table, columns: Columns) -> int | None:
    """The column that says which trait each row is for, if one is given or detected."""
    if columns.trait_name is not None:
        with error_context("trait_name"):
            return table.find(columns.trait_name)
    textual = [
        i
        for i in table.columns_named({"trait"})
        if all(map(is_word, table.distinct_cells(i) or ["0"]))
    ]
    for column in table.columns_named({"traitname"}) or textual:
        if any(_is_named(table, given, column) for given in vars(columns).values()):
            continue
        names = _names_in(table, column)
        if columns.traits is not None:
            listed = parse_traits(table, columns.traits).values()
            return column if any(source in names for source in listed) else None
        # A name such as Na reads as missing, and its rows must not join another trait's.
        is_marked = (table.raw_column(column).where(bool) & ~table.has_value(column)).any()
        if len(names) > 1 or (names and is_marked):
            return None if _follows_lines(table, columns, column) else column
        # A filter that leaves one trait asks for it as a lone one.
        if names and is_native_layout(table) and names[0].casefold() not in table.filter_values:
            return column
    return None


def _is_named(table: Table, given: Any, column: int) -> bool:
    items = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(item, str) and table.columns_matching(item) == [column] for item in items)


def _names_in(table: Table, column: int) -> list[str]:
    """The trait names in a column, in order of first appearance, without totals."""
    import pandas as pd

    cells = table.text_column(column)
    texts = (cells.texts[code] for code in pd.unique(cells.codes))
    return [text for text in texts if text and not TOTAL.fullmatch(text)]


def _follows_lines(table: Table, columns: Columns, column: int) -> bool:
    """Whether each line has one name in the column, which then says what it was selected for."""
    given = columns.line
    for line in (
        table.columns_matching(given)
        if isinstance(given, str)
        else table.columns_named(ALIASES["line"])
    ):
        lines, names = table.text_column(line), table.text_column(column)
        pairs = lines.codes.astype(np.int64) * len(names.texts) + names.codes
        return np.unique(pairs).size == np.unique(lines.codes).size
    return False


def _items(table: Table, given: Any) -> list[Any]:
    """The entries of a list, or of text with commas that is not one column's name."""
    items = []
    for item in given if isinstance(given, list | tuple) else [given]:
        is_list = isinstance(item, str) and not (
            {item, item.partition("=")[2]} & set(filter(None, table.names)) or " until " in item
        )
        items += [part.strip() for part in item.split(",")] if is_list else [item]
    return items


def entries_of_option(table: Table, given: Any) -> list[tuple[Any, Any]]:
    """An option's entries as (name, column), with None for a name that is not given."""
    if isinstance(given, Mapping):
        return list(given.items())
    entries = []
    for item in _items(table, given):
        is_named = isinstance(item, str) and "=" in item[1:] and item not in table.names
        name, _, column = item.partition("=") if is_named else ("", "", "")
        entries.append((name.strip(), column.strip()) if is_named else (None, item))
    return entries


def parse_traits(table: Table, given: Any) -> dict[str, Any]:
    """The option `traits`, with a name for each entry. By default that is the entry itself."""
    named = {}
    for name, source in entries_of_option(table, given):
        if name is None:
            name = source if isinstance(source, str) else table.label(table.find(source))
        if not (isinstance(name, str) and name):
            raise ValueError(f"traits has the name {name!r}. Give each trait some text as a name.")
        if name in named:
            raise ValueError(f"traits lists {name!r} twice. Give each trait a name of its own.")
        named[name] = source
    if not named:
        raise ValueError("traits is empty. Give a column for each trait.")
    return named


def _sources(table: Table, columns: Columns, names_column: int | None) -> dict[str, Any]:
    """Each trait's columns, or else its label in the column of trait names."""
    names = [] if names_column is None else _names_in(table, names_column)
    if names_column is not None and not names:
        raise ValueError(
            f"The column {table.label(names_column)} names no trait. Check `trait_name`."
        )
    if columns.traits is None:
        return {name: name for name in names}
    sources = parse_traits(table, columns.traits)
    for trait, source in sources.items():
        if names_column is not None and source not in names:
            raise unknown_name(f"trait in the column {table.label(names_column)}:", source, names)
        if (first := next(x for x in sources if sources[x] == source)) != trait:
            raise ValueError(f"traits has {source!r} for both {first!r} and {trait!r}. Change one.")
    return sources


def _measure(columns: Columns) -> str:
    """What the columns of `traits` hold."""
    for name in (name for name in ("trait_mean", "trait") if getattr(columns, name) is not None):
        raise ValueError(
            f"`traits` names the traits' columns already, so leave out `{name}`. If each trait has "
            "rows of its own, name the column that tells them apart with `trait_name`."
        )
    has_individuals = columns.parents is not None or columns.individual is not None
    return "trait" if columns.of_individuals or has_individuals else "trait_mean"


def for_each_trait(table: Table, given: Any, traits: list[str], may_share: bool) -> dict[str, Any]:
    """An option's column for each trait: by name, in the traits' order, or one that all share."""
    entries = entries_of_option(table, given)
    names = [name for name, _ in entries if name is not None]
    if not names and len(entries) == len(traits):
        return {trait: column for trait, (_, column) in zip(traits, entries, strict=True)}
    if not names and len(entries) == 1 and may_share:
        return dict.fromkeys(traits, entries[0][1])
    if len(set(names)) < len(entries) or not entries:
        raise ValueError(
            f"{given!r} does not give one column to each of the traits {', '.join(traits)}. List "
            f"them in that order, or name them, as '{traits[0]}=COLUMN'."
        )
    for name in (name for name in names if name not in traits):
        raise unknown_name("trait", name, traits)
    return dict(entries)


def _pair_columns(table: Table, columns: Columns, traits: list[str]) -> dict[str, dict[str, Any]]:
    """For each trait, the columns that the options give to its pairs."""
    found: dict[str, dict[str, Any]] = {trait: {} for trait in traits}
    for name in (name for name in OF_A_PAIR if getattr(columns, name) is not None):
        with error_context(name):
            if len(traits) < 2:
                raise ValueError(f"The only trait is {traits[0]!r}. Leave this out.")
            for given, column in entries_of_option(table, getattr(columns, name)):
                if given is None and len(traits) > 2:
                    raise ValueError(
                        f"There are {len(traits)} traits, so say which two {column!r} is for, as "
                        f"'{traits[0]}:{traits[1]}={column}'."
                    )
                one, other = traits if given is None else as_pair(given, traits)
                if any(pair_key(kind, one, other) in found[one] for kind in OF_A_PAIR):
                    raise ValueError(f"{one}:{other} has a column already. Give each pair one.")
                for trait in (one, other):
                    found[trait][pair_key(name, one, other)] = column
    return found
