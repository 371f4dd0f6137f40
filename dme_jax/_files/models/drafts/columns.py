"""Finding the columns that describe a trait, or a pair of traits, from their names."""

import itertools
import re
from typing import Any, NamedTuple

from ...options.of_tables import Columns
from ...options.pairs import OF_A_PAIR
from ...options.registry import option_group
from ...tables.cells import plain_name
from ...tables.roles import ALIASES, ERROR_OPTIONS, INTERVAL_NAMES, KNOWN_NAMES, MEASURES
from ...tables.samples.by_trait import PER_TRAIT_OPTIONS, TraitSpec, parse_traits
from ...tables.schedules import DIFFERENTIAL_NAMES, VARIANCE_CHANGE_NAMES
from ...tables.table import Table

_MEAN = re.compile(r"(?<![a-z])(mu|mean|avg|average)(?![a-z])", re.IGNORECASE)
_COMPANION_NAMES = {
    "standard_error": ALIASES["standard_error"],
    "confidence_interval": INTERVAL_NAMES,
    "variance": ALIASES["variance"] | {"sig2", "sigma2", "vp"},
    "standard_deviation": ALIASES["standard_deviation"],
    "sample_size": {"samplesize", "n", "nn"},
    "differential": DIFFERENTIAL_NAMES,
    "variance_change": VARIANCE_CHANGE_NAMES,
}
_VARIANCE_ROLES = ("variance", "standard_deviation", "sample_size")
# For each role, the names that suffice alone, and those that must be joined to the traits' names.
_PAIR_NAMES = {
    "covariance": ({"covariance", "cov", "covar"}, {"sig", "sigma"}),
    "correlation": ({"correlation", "corr", "cor"}, {"r", "rho"}),
}


class TraitColumns(NamedTuple):
    """The columns of one trait.

    Attributes:
        measure: `trait_mean`, or `trait` for individuals.
        column: That measure's column, if there is only one.
        companions: The columns that describe it, such as its standard error, by role.
        options: The reader's options for the trait and its errors.
        variance_options: The options that read its sample variances, if `options` do not.
    """

    measure: str
    column: int | None
    companions: dict[str, str]
    options: dict[str, Any]
    variance_options: dict[str, Any]

    @property
    def options_with_variances(self) -> dict[str, Any]:
        """The options that read the trait with its variances, if it has any."""
        return (
            self.options
            | self.variance_options
            | (self.variance_options and dict.fromkeys(ERROR_OPTIONS))
        )


def columns_of(
    table: Table, trait: str, spec: TraitSpec, claimed: list[str]
) -> TraitColumns | None:
    """A trait's columns, or None if no trait was measured. `claimed` columns have other roles."""
    options = dict(spec.options)
    if spec.name_column is not None:
        options["trait_name"] = table.label(spec.name_column)
    measure, column = _trait_column(table, options, spec.name_column)
    if measure is None:
        return None
    if column is not None:
        # Once it is named, no frequencies are read, for which variances alone could not account.
        options.setdefault(measure, table.label(column))
    name = trait if spec.name_column is None else ""
    companions = {} if column is None else _find_companions(table, column, name, options, claimed)
    variance_options = _choose_errors(options, companions) if measure == "trait_mean" else {}
    return TraitColumns(measure, column, companions, options, variance_options)


def _trait_column(
    table: Table, options: dict[str, Any], name_column: int | None
) -> tuple[str | None, int | None]:
    """Whether `trait_mean` or `trait` was measured, and its column if there is only one."""
    is_named = any(role in options for role in MEASURES)
    for measure in ("trait_mean", "trait"):
        if (given := options.get(measure)) is not None:
            matches = table.columns_matching(given) if isinstance(given, str) else []
            return measure, matches[0] if len(matches) == 1 else None
        for column in () if is_named else table.columns_named(ALIASES[measure]):
            if column != name_column:
                return measure, column
    return None, None


def _stems(table: Table, column: int | None, trait: str) -> set[str]:
    """What other columns may call a trait: x for the column mu.x, or the trait's own name."""
    own = set() if column is None else {plain_name(_MEAN.sub("", table.names[column]))}
    return own | ({plain_name(trait)} - {""})


def _find_companions(
    table: Table, column: int, trait: str, options: dict[str, Any], claimed: list[str]
) -> dict[str, str]:
    """The columns named after the trait's column, as `se.x` is after `mu.x`, by role."""
    reserved = set().union(KNOWN_NAMES, *_COMPANION_NAMES.values())
    stems, named = (
        _stems(table, column, trait),
        [*vars(option_group(Columns, options)).values(), *claimed],
    )
    taken = {i for given in named if isinstance(given, str) for i in table.columns_matching(given)}
    others = set(range(len(table.names))) - {column, *taken, *table.columns_named(reserved | {""})}
    is_alone = not others or column in table.columns_named(ALIASES["trait_mean"])
    found = {}
    for role, words in _COMPANION_NAMES.items():
        own = table.columns_named({x for a in words for b in stems for x in (a + b, b + a)})
        # Beside another trait, a plain "se" might describe that one, but a plain "n" does both.
        is_shared = is_alone or role in ("sample_size", "differential", "variance_change")
        columns = [
            i for i in own or (table.columns_named(words) if is_shared else []) if i not in taken
        ]
        if len(columns) == 1 and columns[0] != column:
            found[role] = table.label(columns[0])
    return found


def _choose_errors(options: dict[str, Any], companions: dict[str, str]) -> dict[str, Any]:
    """Complete the options on errors, and return those that would read only the variances.

    A published error is preferred to one computed from rounded variances.
    """
    is_chosen = any(role in options for role in _VARIANCE_ROLES[:2])
    known = options if is_chosen else companions
    variance_options = {role: known[role] for role in _VARIANCE_ROLES[:2] if role in known}
    size = options.get("sample_size", companions.get("sample_size"))
    variance_options = (
        dict([*variance_options.items()][:1], sample_size=size) if variance_options and size else {}
    )
    pools = options.get("pool_variance") or "pool_below" in options
    pools = pools or options.get("variances_as_data")
    # An interval may be of any width, so it is the last resort.
    for role in ERROR_OPTIONS[: 1 if variance_options else 2]:
        if role in companions and not (is_chosen or pools or options.keys() & ERROR_OPTIONS):
            options[role] = companions[role]
    if not options.keys() & ERROR_OPTIONS:
        options |= variance_options
        return {}
    for role in variance_options:
        options.pop(role, None)
    return variance_options


def pair_options(
    table: Table, traits: dict[str, TraitColumns], given: dict[str, Any]
) -> dict[str, Any]:
    """The options `covariance` and `correlation`, as `given` or from columns such as sig.xy.

    A trait whose covariance is read is given its `sample_size`, which that needs.
    """

    def size(trait: str) -> Any:
        own = traits[trait]
        return (own.companions | own.variance_options | own.options).get("sample_size")

    def has_errors(own: TraitColumns) -> bool:
        named = own.column is not None and table.columns_named(
            {plain_name(table.names[own.column]) + "se"}
        )
        return bool(named or own.options.keys() & {*ERROR_OPTIONS, *_VARIANCE_ROLES[:2]})

    found = {name: given[name] for name in OF_A_PAIR if name in given}
    usable = [] if found else [x for x in traits if has_errors(traits[x])]
    for a, b in itertools.combinations(usable, 2):
        stems = itertools.product(*(_stems(table, traits[x].column, x) for x in (a, b)))
        both = {x for one, other in stems if one and other for x in (one + other, other + one)}
        for name, (plain, joined) in _PAIR_NAMES.items():
            names = {x for word in plain | joined for y in both for x in (word + y, y + word)}
            columns = table.columns_named(names) or table.columns_named(
                plain if len(traits) == 2 else ()
            )
            if len(columns) == 1 and (name == "correlation" or (size(a) and size(b))):
                found.setdefault(name, {})[f"{a}:{b}"] = table.label(columns[0])
                break
    for trait in filter(size, traits if "covariance" in found else ()):
        traits[trait].options["sample_size"] = size(trait)
    return found


def merge_options(
    table: Table, given: dict[str, Any], own: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    """The options that read all the traits at once, from each trait's `own` options."""
    first = next(iter(own.values()))
    is_wide = "traits" in given and "trait_name" not in first
    apart = (*PER_TRAIT_OPTIONS, *(("trait_mean", "trait") if is_wide else ()))
    options: dict[str, Any] = {}
    options |= {"traits": parse_traits(table, given["traits"])} if "traits" in given else {}
    options |= {"of_individuals": True} if is_wide and "trait" in first else {}
    options |= {name: value for name, value in first.items() if name not in apart}
    for name in PER_TRAIT_OPTIONS:
        columns = {trait: x[name] for trait, x in own.items() if x.get(name) is not None}
        one = first.get(name)
        is_shared = columns == dict.fromkeys(own, one) and (not is_wide or name == "sample_size")
        if columns:
            options[name] = one if is_shared and ("" in own or isinstance(one, str)) else columns
    return options
