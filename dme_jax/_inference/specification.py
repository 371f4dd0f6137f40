"""The arguments of a fit, checked and normalised to a model and observations for each line."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._errors import unknown_name, wrong
from .._likelihoods.registry import as_kind
from .._likelihoods.spectra.data import require_fittable
from .._model.data.founders import Founders, find_founders
from .._model.data.observations import Observations
from .._model.data.spectrum import Spectrum
from .._model.genetics.matrices import as_variance, is_table, require_size
from .._model.genetics.traits import for_each, require_traits, split_key
from .._model.lines import ancestry, as_lines, for_series
from .._model.model import Model
from .._model.numbers import NON_NEGATIVE, Domain, is_zero, require_float64
from .._model.quantities import quantity_of
from .._model.schedules import Steps
from .._model.starts import Branch
from .._model.unknowns.free import Value, as_scalar, guess, holds_marker
from .._model.unknowns.roles import MISIDENTIFIED_SHARE

Data = Observations | Spectrum | Sequence[Spectrum]  # Of one line.
ONLY_LINE = ""  # The name of the line in a fit of a single series.
_ANY_VARIANCE = Domain("a variance, 0 or more, or math.inf", lower=0, allows_infinity=True)


class Specification(NamedTuple):
    """The models, with their `Free` values, and the data, by the name of the line.

    `models` also holds any ancestors that were not observed. A line with `spectra` is not among
    the `observations`.
    """

    models: dict[str, Model]
    observations: dict[str, Observations]
    extra_variance: dict[str, Value]
    shared_variance: dict[str, Value]
    hold_covariance: bool = False
    merges_samples: bool = True  # As in `Noise`. A stored fit of format 1 did not.
    likelihood: str = "auto"
    founders: Founders = Founders()  # The lines whose counts list one sample at generation 0.
    spectra: Mapping[str, tuple[Spectrum, ...]] = {}
    misidentified: Mapping[str, Value] = {}  # For each line of spectra in which it is not 0.
    distortion: bool = False

    @property
    def data(self) -> Any:
        """The observations and the spectra, as `fit` takes them."""
        spectra = {line: list(own) if own[1:] else own[0] for line, own in self.spectra.items()}
        return self.per_line(self.observations | spectra)

    @property
    def times(self) -> dict[str, np.ndarray]:
        """The generations in which each line was observed."""
        times = {line: np.array([one.time for one in own]) for line, own in self.spectra.items()}
        return {line: one.times for line, one in self.observations.items()} | times

    @property
    def traits(self) -> tuple[str, ...]:
        """The names of the models' traits, which are the same in all lines."""
        return self.models[ancestry(self.models, next(iter(self.models)))[0]].trait_names

    def with_founders(self, declared: Any) -> "Specification":
        """With the `founders` that its counts show, given the user's `shared_founders`.

        Unless that is true, lines whose starts differ are taken to have their own founders.
        """
        starts = {k: self.models[ancestry(self.models, k)[0]].start for k in self.observations}
        found, alike = find_founders([self.observations], declared), []
        if declared:
            return self._replace(founders=found)
        while starts and (found.groups or found.doubt):
            first = next(iter(starts.values()))
            lines = {k: self.observations[k] for k, x in starts.items() if eqx.tree_equal(x, first)}
            alike.append(find_founders([lines]))
            starts = {k: x for k, x in starts.items() if k not in lines}
        note, doubt = (" ".join(filter(None, (x[i] for x in alike))) for i in (1, 2))
        groups = tuple(group for one in alike for group in one.groups)
        return self._replace(founders=Founders(groups, note, doubt))

    def per_line(self, results: dict[str, Any]) -> Any:
        """`results`, or its one value in a fit of a single series."""
        return results.get(ONLY_LINE, results)


def _by_line(name: str, given: Any, kind: Any, wanted: str) -> dict[str, Any]:
    lines = {str(k): v for k, v in given.items()} if isinstance(given, Mapping) else None
    if lines is not None and (not lines or ONLY_LINE in lines):
        raise ValueError(f"{name} has no lines, or one without a name. Name each line.")
    for value in [given] if lines is None else lines.values():
        if not isinstance(value, kind):
            raise ValueError(
                f"{name} holds a {type(value).__name__}. Give {wanted}, or a dictionary with one "
                "for each line."
            )
    return lines or {ONLY_LINE: given}


def _series_and_spectra(given: Any) -> tuple[dict[str, Observations], dict[str, tuple]]:
    wanted = "Observations(times, ...), a Spectrum or a list of spectra"
    series, spectra = {}, {}
    for line, own in _by_line(
        "observations", given, Observations | Spectrum | list | tuple, wanted
    ).items():
        if isinstance(own, Observations):
            series[line] = own
            continue
        spectra[line] = (own,) if isinstance(own, Spectrum) else tuple(own)
        if not own or not all(isinstance(one, Spectrum) for one in spectra[line]):
            raise ValueError(
                f"observations holds a {type(own).__name__}, but not of spectra. Give {wanted}, or "
                "a dictionary with one for each line."
            )
    return series, spectra


def _misidentified(given: Any, spectra: Mapping[str, Any]) -> dict[str, Value]:
    """The share for each line of spectra, from one for all or a mapping. Zeros are left out."""
    if isinstance(given, Mapping):
        for line in map(str, given):
            if line not in spectra:
                raise unknown_name("line of spectra in misidentified:", line, spectra)
        shares = {
            str(line): as_scalar(f"misidentified[{line!r}]", x, MISIDENTIFIED_SHARE.domain)
            for line, x in given.items()
        }
    else:
        share = as_scalar("misidentified", given, MISIDENTIFIED_SHARE.domain)
        shares = dict.fromkeys(spectra or [ONLY_LINE], share)
    return {line: share for line, share in shares.items() if not is_zero(share)}


def _variance(name: str, value: Any, *, may_be_infinite: bool) -> Value:
    if isinstance(value, Steps):
        if holds_marker(value.at):
            raise ValueError(
                f"{name} has a Free switch time, which no gradient can move. Fit each likely time "
                "as a number, and compare() those."
            )
        NON_NEGATIVE.check(name, guess(value.values))
        return value
    if callable(value):
        raise wrong(name, type(value).__name__, "a number, a Free or Steps")
    return as_scalar(name, value, _ANY_VARIANCE if may_be_infinite else NON_NEGATIVE)


def _of_a_quantity(option: str, name: str, value: Any, traits: tuple[str, ...] | None) -> Value:
    """One variance for all traits, one for each, or the covariance matrix of their means."""
    label = f"{option}[{name!r}]"
    if is_table(value) and name == "trait_mean":
        require_size(label, matrix := as_variance(label, value, NON_NEGATIVE), traits)
        return matrix
    check = functools.partial(_variance, may_be_infinite=option == "shared_variance")
    if not quantity_of(name).of_trait:
        return check(label, value)
    require_traits(label, value, traits)
    return for_each(label, value, check)


def _variances(
    option: str, given: Any, observed: list[str], traits: tuple[str, ...] | None
) -> dict[str, Value]:
    if not isinstance(given, Mapping | None):
        raise ValueError(
            f"{option} is a {type(given).__name__}. Give a dictionary, such as "
            '{"trait_mean": Free(0.01)}.'
        )
    for name in given or {}:
        if name not in observed:
            raise unknown_name(f"observed quantity in {option}:", name, observed)
    return {name: _of_a_quantity(option, name, x, traits) for name, x in (given or {}).items()}


def specify(
    model: Any,
    observations: Any,
    extra_variance: Any = None,
    hold_covariance: bool = False,
    shared_variance: Any = None,
    likelihood: Any = "auto",
    misidentified: Any = 0,
    distortion: Any = False,
) -> Specification:
    """Pair the models with the observations. One model may serve every line."""
    require_float64()
    models = _by_line("model", model, Model, "Model(forces, start)")
    timed, spectra = _series_and_spectra(observations)
    series, shares = timed | spectra, _misidentified(misidentified, spectra)
    require_fittable(spectra, shares, distortion)
    if hold_covariance and not timed:
        raise ValueError("hold_covariance is for series, but the data are spectra. Leave it out.")
    if ONLY_LINE in models:
        shared: Model = models[ONLY_LINE]
        models = dict.fromkeys(series, shared)
    models = for_series(models, series)
    known = series.keys() <= as_lines(models).keys()
    needed = [one for name in series for one in reversed(ancestry(models, name))] if known else []
    if models.keys() != set(needed):
        found = "no lines" if ONLY_LINE in series else f"the lines {sorted(series)}"
        raise ValueError(
            f"The model has the lines {sorted(models)}, but the observations have {found}. "
            "Give both the same names."
        )
    for line, one in models.items():
        if isinstance(one.start, Branch) and holds_marker(one.start):
            raise ValueError(
                f"The line {line!r} branches at a Free time, which decides what it shares with its "
                "ancestor. Give the generation, or fit each likely one and compare() those."
            )
    observed = list(
        dict.fromkeys(split_key(key)[0] for one in timed.values() for key in one.quantities)
    )
    traits = models[needed[-1]].traits
    return Specification(
        {line: models[line] for line in (*series, *needed)},
        timed,
        _variances("extra_variance", extra_variance, observed, traits),
        _variances("shared_variance", shared_variance, observed, traits),
        bool(hold_covariance),
        likelihood=as_kind(likelihood),
        spectra=spectra,
        misidentified=shares,
        distortion=bool(distortion),
    )
