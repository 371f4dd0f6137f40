"""Choosing the likelihood for some models and observations."""

from collections.abc import Mapping

import numpy as np

from .._errors import SolveError, unknown_name
from .._methods.diffusion.method import Diffusion
from .._methods.interface import Method
from .._methods.registry import METHODS
from .._model.data.founders import FounderGroups, without_copies
from .._model.data.observations import Observations
from .._model.genetics.variances import Variances
from .._model.lines import ancestry
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.starts import Branch, InfiniteSites, NewMutation
from .._model.unknowns.template import has_parameters
from .counts.classes import class_of_columns, has_source, lacks_source
from .counts.emission import why_not_counts
from .counts.likelihood import CountsLikelihood
from .counts.time_grid import MOST_NODES
from .gaussian.likelihood import Gaussian
from .interface import Likelihood, Noise
from .joint import JointLikelihood
from .spectra.data import SpectrumData
from .spectra.likelihood import Poisson

KINDS = ("auto", "exact", "gaussian", "poisson")
_TOO_FINE = (
    "Drift is so weak, or the samples so large, that the exact likelihood would need a very "
    'fine grid, so the Gaussian was used. For a rare allele, try likelihood="exact".'
)


def as_kind(kind: object) -> str:
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown_name("likelihood", kind, KINDS)
    return kind


def _source_has_allele(model: Model) -> bool:
    if model.forces.migration is None:
        return False
    source = model.forces.migration.frequency
    return source is None or has_parameters(source) or bool(np.any(source))


def why_no_count_model(
    templates: Mapping[str, Model],
    noise: Noise,
    observations: Mapping[str, Observations],
    *,
    whole: bool = True,
) -> str:
    """Why the exact likelihood does not apply, or else "". `whole` asks for whole counts."""
    if noise.extra or noise.shared or noise.is_held:
        return "the fit has an extra_variance, a shared_variance or hold_covariance"
    for name, observed in observations.items():
        model, line = templates[name], f", in the line {name!r}" * bool(name)
        if reason := why_not_counts(observed, whole=whole):
            return reason + line
        if isinstance(model.start, Branch | Variances):
            return f"the start is a {type(model.start).__name__}{line}"
        if model.is_stabilizing or model.forces.on_individuals:
            return f"selection is stabilizing or on individuals, which ties the loci together{line}"
        if model.loci.distribution:
            return f"the effects come from a distribution, and are not listed for each locus{line}"
        if model.forces.is_random:
            return f"selection is Fluctuating{line}"
        if has_parameters(model.population):
            return f"`inbreeding` is Free, where it must be a number{line}"
        if isinstance(model.start, NewMutation) and _source_has_allele(model):
            return f"the allele is a NewMutation, but the source's `frequency` is not 0{line}"
        if class_of_columns(model.loci, observed.loci or 1) is None:
            columns = f"{observed.loci} columns" if observed.loci else "one series"
            return f"`frequency` has {columns}, but the model has another number of loci{line}"
    return ""


def require_one_source(
    templates: Mapping[str, Model], observations: Mapping[str, Observations]
) -> None:
    """Raise if both a line's model and its observations describe the source, or if neither does."""
    for name, observed in observations.items():
        model, line = templates[name], f" of the line {name!r}" * bool(name)
        if observed.source_frequency is None:
            if lacks_source(model) and not isinstance(model.start, Branch | Variances):
                raise ValueError(
                    f"The migration{line} has no source. Give Migration the source's `frequency`, "
                    "or give counts a sample of it, as `source_frequency` or a reader's `source`."
                )
        elif has_source(model):
            raise ValueError(
                f"The migration{line} has a `frequency`, and the observations have a sample of the "
                "source, which stands in for that. Leave one of them out."
            )


def _needs_exact(templates: Mapping[str, Model], observations: Mapping[str, Observations]) -> str:
    """The name of an input that only the exact likelihood can take, or else ""."""
    if any(isinstance(model.start, NewMutation) for model in templates.values()):
        return "A NewMutation"
    if any(one.loci for one in observations.values()):
        return "A `frequency` with a column for each locus"
    if any(
        x.source_frequency is not None and lacks_source(templates[k])
        for k, x in observations.items()
    ):
        return "A sample of the source"
    genotypes = any(one.genotype_likelihoods is not None for one in observations.values())
    return "`genotype_likelihoods`" * genotypes


def likelihood_of(
    templates: Mapping[str, Model],
    noise: Noise,
    observations: Mapping[str, Observations],
    method: Method,
    values: Numbers,
    kind: str = "auto",
    founders: FounderGroups = (),
    spectra: SpectrumData | None = None,
) -> JointLikelihood:
    """The likelihood of each line's observations, with arrays sized for the parameters `values`.

    `templates` also holds any ancestors that were not observed. The lines in each group of
    `founders` start from one population, whose sample they may all list.
    `kind` is that of the `observations`, whose term comes before that of any `spectra`.
    """
    if kind == "poisson" and observations:
        raise ValueError('likelihood="poisson" is for spectra alone. Leave it out.')
    if kind not in ("auto", "poisson") and not observations:
        raise ValueError(f'Spectra have the Poisson likelihood. Leave out likelihood="{kind}".')
    terms = []
    if observations:
        terms.append(_of_series(templates, noise, observations, method, values, kind, founders))
    if spectra and spectra.spectra:
        exact = method if isinstance(method, Diffusion) else METHODS["diffusion"]
        terms.append(Poisson.of(templates, spectra, exact, values))
    return JointLikelihood.of(*terms)


def _of_series(
    templates: Mapping[str, Model],
    noise: Noise,
    observations: Mapping[str, Observations],
    method: Method,
    values: Numbers,
    kind: str,
    founders: FounderGroups,
) -> Likelihood:
    for name in observations:
        if isinstance(templates[ancestry(templates, name)[0]].start, InfiniteSites):
            raise ValueError(
                f"The start{f' of the line {name!r}' * bool(name)} is InfiniteSites, which gives "
                "only spectra, but its data are Observations. Give a Spectrum, or another start."
            )
    require_one_source(templates, observations)
    needs = _needs_exact(templates, observations)
    if kind == "gaussian" and needs:
        raise ValueError(f'{needs} needs the exact likelihood. Leave out likelihood="gaussian".')
    insists = kind == "exact" or bool(needs)
    reason = (
        "it was not asked for"
        if kind == "gaussian"
        else why_no_count_model(templates, noise, observations)
    )
    if reason and insists:
        way = "" if needs else ', or use likelihood="gaussian"'
        subject = f"{needs} needs the exact likelihood, which" if needs else "The exact likelihood"
        raise ValueError(f"{subject} does not apply: {reason}. Change that{way}.")
    if not reason:
        try:
            exact = CountsLikelihood.of(templates, observations, values, founders)
            spaces = [one.layout.states for one in exact.lines.values()]
            if insists or max(max(x.nodes, x.start_nodes / 2) for x in spaces) <= MOST_NODES:
                return exact
        except SolveError:
            if insists:
                raise
    gaussian = Gaussian.of(templates, noise, without_copies(observations, founders), method, values)
    return gaussian if reason else gaussian.with_note(_TOO_FINE)
