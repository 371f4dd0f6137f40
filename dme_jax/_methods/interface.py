"""What every method offers to the layers above."""

import abc
import enum
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._model.genetics.loci import Loci
from .._model.genetics.traits import split_key
from .._model.model import Model
from .._model.numbers import TIME, HostModule, Numbers
from .._model.quantities import (
    GENETIC_VARIANCE,
    LOGARITHMS,
    PHENOTYPIC_VARIANCE,
    additional_readouts,
    quantity_of,
)
from .._model.unknowns.parameters import is_valid
from .._model.unknowns.paths import ParameterPath
from .locus import PerPair, PerTrait


class Status(enum.IntEnum):
    """How a solve ended. When several failures apply, the highest is reported."""

    OK = 0
    SINGULAR = 1
    TOO_MANY_STEPS = 2
    TOO_LONG = 4
    UNRESOLVED = 5
    START_UNRESOLVED = 6
    START_UNMATCHED = 7
    BAD_VALUE = 8
    TOO_MANY_GENERATIONS = 9
    EFFECTS_UNRESOLVED = 10
    EFFECTS_TOO_LARGE = 11


CAUSES = {
    Status.OK: "",
    Status.SINGULAR: "its equations became singular",
    Status.TOO_MANY_STEPS: "its ODE solver ran out of steps",
    Status.TOO_LONG: "the time span is too long for the rates",
    Status.UNRESOLVED: "the forces are too strong for its grid of frequencies",
    Status.START_UNRESOLVED: "the starting distribution is too narrow for its grid of frequencies",
    Status.START_UNMATCHED: "none of its densities matches the start",
    Status.BAD_VALUE: "a force, a start or a time is out of its range",
    Status.TOO_MANY_GENERATIONS: "traced times reach only 128 generations of selected individuals",
    Status.EFFECTS_UNRESOLVED: "its grid of effects is too coarse",
    Status.EFFECTS_TOO_LARGE: "the effects reach beyond its grid of them",
}


def flag(failed: Bool[ArrayLike, "..."], status: Status) -> Int[Array, ""]:
    """`status` if anything failed, and otherwise `OK`."""
    return jnp.where(jnp.any(failed), int(status), 0)


def worst(*statuses: Int[Array, ""] | int) -> Int[Array, ""]:
    """The failure to report, of several."""
    return jnp.max(jnp.stack([jnp.asarray(status, dtype=int) for status in statuses]))


class Plan(NamedTuple):
    """The array sizes of one solve. Each distinct plan is compiled once.

    A larger plan serves every model that a smaller one does.
    """

    nodes: int = 0
    start_nodes: int = 0
    steps: int = 0
    squarings: int = 0
    propagators: int = 0
    generations: int = 0
    order: int = 0  # Of a closure that has further observables.
    single: bool = False  # Whether the bulk of the arithmetic is in float32, where a method can.
    copies: int = 0  # In the sample whose spectrum is wanted, if one is.
    turns: int = 0  # Of each ODE's loop, where loops must have a fixed length, as a GPU likes.

    def cover(self, other: "Plan") -> "Plan":
        """The smallest plan that serves the models of both."""
        return Plan._make(map(max, self, other))


class Trajectory(NamedTuple):
    """Expectations over populations at each time. All are NaN unless `status` is `OK`.

    `observables` is ⟨A⟩, summed over loci. `state` holds the effective forces of a MaxEnt method,
    in the form that `effective.Groups` describes. The axes of traits are always there inside a
    method, and `squeeze_traits` drops them.
    """

    trait_mean: Float[Array, "times *traits"]
    genetic_variance: Float[Array, "times *pairs"]
    frequency: Float[Array, " times"]
    heterozygosity: Float[Array, " times"]
    status: Int[Array, ""]
    overdominant: Float[Array, " times"]  # The observable H, which weighs each locus by η.
    observables: Float[Array, "times observables"] | None = None
    state: Float[Array, "times groups observables"] | None = None
    # The series of the `additional_readouts`, where the method gives them.
    additional: dict[str, Float[Array, " times"]] | None = None
    by_class: Float[Array, "times classes 2"] | None = None  # The means of p − q and of 2pq.
    spectra: Float[Array, "times classes copies+1"] | None = None  # Of one site, if planned.
    turns: Array | None = None  # The least `Plan.turns` that would serve, if there is an ODE.

    @classmethod
    def of(
        cls, model: Model, means: Float[Array, "times classes statistics"], status: Int[Array, ""]
    ) -> "Trajectory":
        """The quantities, from the means of `locus_statistics` in each class of loci.

        The trait mean has no offset yet. A method with no distribution of frequencies may give only
        the first two statistics, p − q and 2pq.
        """
        loci, contrast, heterozygosity = model.loci, means[..., 0], means[..., 1]
        share = loci.counts / jnp.sum(loci.counts)
        columns = zip(additional_readouts().items(), range(2, means.shape[-1]), strict=False)
        additional = {name: x.over_loci(means[..., i], loci) for (name, x), i in columns}
        return cls(
            trait_mean=loci.trait_sum(contrast),
            genetic_variance=loci.genic(heterozygosity),
            frequency=(1 + jnp.sum(contrast * share, axis=-1)) / 2,
            heterozygosity=jnp.sum(heterozygosity * share, axis=-1),
            status=status,
            overdominant=jnp.sum(heterozygosity * (loci.counts * loci.overdominance_effects), -1),
            additional=additional or None,
            by_class=means[..., :2],
        )

    def squeeze_traits(self, model: Model) -> "Trajectory":
        """The trajectory without the axes of traits, if the model names none."""
        if model.traits:
            return self
        return self._replace(
            trait_mean=self.trait_mean[..., 0], genetic_variance=self.genetic_variance[..., 0, 0]
        )

    def with_offset(self, offset: Float[Array, " traits"]) -> "Trajectory":
        """The trajectory with `trait_offset` added, which puts the trait in the user's units."""
        return self._replace(trait_mean=self.trait_mean + offset)

    def with_traits(self, means: PerTrait, variances: PerPair) -> "Trajectory":
        """The trajectory with others in place of its `with_trait_axes`."""
        return self._replace(
            trait_mean=means.reshape(self.trait_mean.shape),
            genetic_variance=variances.reshape(self.genetic_variance.shape),
        )

    def with_observables(self, means: Float[Array, "times classes n"], loci: Loci) -> "Trajectory":
        """The trajectory with its observables ⟨A⟩, from their means for a locus of each class."""
        rest = jnp.sum(means[..., 2:] * loci.counts[:, None], axis=1)
        observables = jnp.column_stack([self.trait_mean, self.overdominant, rest])
        return self._replace(observables=observables)

    def quantity(self, key: str, traits: tuple[str, ...]) -> Float[Array, "times ..."]:
        """The series that `Observations.quantities` has under `key`, after `squeeze_traits`."""
        (name, trait), quantity = split_key(key), quantity_of(key)
        if quantity in LOGARITHMS and self.observables is not None:
            return self.observables[..., len(traits) + 1 + LOGARITHMS.index(quantity)]
        name = GENETIC_VARIANCE.name if quantity is PHENOTYPIC_VARIANCE else name  # Less V_E.
        series = (self._asdict() | (self.additional or {})).get(name)
        if series is None:
            raise ValueError(f'This method does not give {name}. Use method="general".')
        return series[:, *[traits.index(trait)] * (series.ndim - 1)] if trait else series


def with_trait_axes(path: Any) -> tuple[PerTrait, PerPair]:
    """The means and the genetic variances of a trajectory, with or without axes of traits."""
    means = path.trait_mean.reshape(len(path.trait_mean), -1)
    return means, path.genetic_variance.reshape(*means.shape, -1)


def trait_offset(model: Model, initial_contrast: Float[Array, " classes"]) -> PerTrait:
    """What must be added to Σ γ (p − q) to put the trait in the user's units."""
    if model.initial_trait_mean is None:
        return jnp.zeros(len(model.trait_names))
    genetic = model.loci.trait_sum(initial_contrast)
    return model.initial_means(genetic) - genetic


class Method(HostModule):
    """A way to solve a model: first `plan` on the host, then `solve` under any transformation.

    It takes a model that is `explicit`.
    """

    name: eqx.AbstractClassVar[str]
    # Whether the method needs no check against the exact diffusion.
    exact: ClassVar[bool] = False
    # Whether it gives U and V.
    has_observables: ClassVar[bool] = False
    # Whether it can start from a frequency of 1/2N, as a `NewMutation` needs.
    takes_one_copy: ClassVar[bool] = False

    @abc.abstractmethod
    def plan(self, model: Model, times: Numbers) -> Plan:
        """Sizes that suit the model, or general ones where its values are traced.

        Raises:
            ValueError: The method cannot take a model of this kind.
        """

    @property
    def is_adaptive(self) -> bool:
        """Whether it chooses its order, and so estimates its own error."""
        return False

    @property
    def with_constants(self) -> Self:
        """The same method, with default options as Python floats, which compile as constants."""
        return self

    def require_derivative(self, path: ParameterPath) -> None:
        """Raise a `ValueError` if the results have no derivative in the number at `path`."""

    def can_be_single(self, plan: Plan) -> bool:
        """Whether it can solve in float32. It must then fail where rounding is too large."""
        return False

    def with_headroom(self, plan: Plan) -> Plan:
        """A plan with room for the stronger forces that a search may try."""
        return plan

    def with_spectra(self, plan: Plan, copies: int) -> Plan:
        """A plan whose solve also gives `Trajectory.spectra`, for a sample of this size."""
        raise ValueError(
            f'The {self.name} method gives no spectrum. Use method="diffusion", or a MaxEnt method.'
        )

    def refine(self, plan: Plan, status: Status) -> Plan:
        """A larger plan with which to try again, or the same plan if none would help."""
        return plan

    def remedy(self, status: Status) -> str:
        """What the user can do about a failure."""
        return 'Use method="diffusion", which is exact.'

    @abc.abstractmethod
    def _solve(self, model: Model, times: Float[Array, " times"], plan: Plan) -> Trajectory:
        """Like `solve`, but free to return anything beside a failing status."""

    def solve(
        self, model: Model, times: Numbers, plan: Plan, *, given: Model | None = None
    ) -> Trajectory:
        """The expectations at `times`, which may be unsorted or repeated. It never raises.

        If `model` is a copy of `given` with its times shifted, the values of `given` are checked.
        """
        model = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, model)
        times = jnp.asarray(times)
        timely = TIME.holds(times)
        result = self._solve(model, jnp.where(timely, times, 0.0), plan)
        finite = jnp.isfinite(result.trait_mean[..., None] + result.genetic_variance)
        result = result.squeeze_traits(model)
        status = worst(
            result.status,
            flag(~finite, Status.SINGULAR),
            flag(~(timely & is_valid(model if given is None else given)), Status.BAD_VALUE),
        )
        # A product, unlike `where`, makes the derivatives of a failed solve NaN too.
        mask = jnp.where(status == Status.OK, 1.0, jnp.nan)
        return jax.tree.map(lambda x: x * mask, result._replace(status=None))._replace(
            status=status
        )

    def explain(self, status: Status) -> str:
        """An error message, with the cause of a failure and its remedy."""
        return f"The {self.name} method failed: {CAUSES[status]}. {self.remedy(status)}"
