"""`Prediction`: what `predict` returns."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import ApproximationWarning
from .._methods.locus import CONJUGATE, MUTATIONS
from .._methods.maxent.closure import Closure
from .._methods.maxent.smooth import SmoothMaxEnt
from .._methods.timeline import Timeline
from .._methods.trait.expression import as_measured
from .._model.genetics.traits import axis_label, dotted_key, plane_of, split_key, trait_key
from .._model.model import Model
from .._model.numbers import FREQUENCY, Numbers, as_numbers, is_traced
from .._model.quantities import (
    GENETIC_VARIANCE,
    LOGARITHMS,
    MEAN_HETEROZYGOSITY,
    STANDARD,
    TRAIT_MEAN,
    additional_readouts,
    label_of,
)
from .._model.starts import InfiniteSites
from .._numerics.compiled import Packed, tuned_jit
from .._plots.choices import Names, OriginalScale
from .._plots.notebook import as_html
from . import information
from .by_class import class_columns
from .responses import PARTS_OF_CHANGE, index_columns, parts_of_change
from .solve import SolveResult
from .spectra import solve_spectra, spectrum_warnings, without_ends

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from .._plots.curves import Panel

MEANS = tuple(quantity.name for quantity in STANDARD)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """Expectations over infinitely many populations, in the order of `times`.

    Attributes:
        times: Generations from the start.
        trait_mean: The mean of the trait. For a model with `traits`, its shape is (times, traits).
        genetic_variance: The additive variance within a population, or else the matrix G.
        frequency: The counted allele's frequency, as a mean per locus.
        heterozygosity: 2pq, as a mean per locus. With infinitely many loci, both are NaN.
        ok: Whether the solve succeeded. If not, the values are NaN.
        observables: The paper's ⟨A⟩ = (z̄, H, U, V), summed over loci, and then your own. It is
            None for the diffusion and the two-state limit. Each of several traits has its z̄.
        effective_forces: α* = (β*, h*, μ*, ν*) per generation, for the MaxEnt methods. Where each
            class of loci has its own, the shape is (times, classes, forces). An order above 2 adds
            the forces on T₃ … T_K. Each of several traits has its β*. A steady inflow is part of
            μ* and ν*.
        reduction_error: The relative error to expect from reducing many loci to a few classes.
        error: The larger of the errors in `trait_mean` and `heterozygosity`, as a fraction, against
            the exact diffusion. It is None if unchecked.
        errors: The error in each of those two, and in `genetic_variance`.
        exact: The exact diffusion's prediction, if the check solved it.
        order_error: The adaptive method's own estimate of `error`: the difference between its last
            two orders.
    """

    times: Numbers
    trait_mean: Float[Array, "times *traits"]
    genetic_variance: Float[Array, "times *pairs"]
    frequency: Float[Array, " times"]
    heterozygosity: Float[Array, " times"]
    ok: Bool[Array, ""]
    observables: Float[Array, "times observables"] | None
    effective_forces: Float[Array, "times *classes forces"] | None
    reduction_error: float = dataclasses.field(metadata={"static": True})
    _solved: SolveResult = dataclasses.field(repr=False)
    error: float | None = None
    errors: dict[str, float] | None = None
    exact: "Prediction | None" = dataclasses.field(default=None, repr=False)
    order_error: Float[Array, ""] | float | None = None
    # The model before its loci were reduced to classes, which are too few for a spectrum.
    _given: Packed | None = dataclasses.field(default=None, repr=False)

    @classmethod
    def of(
        cls, solved: SolveResult, times: Numbers, reduction_error: float, error: float | None = None
    ) -> "Prediction":
        path = as_measured(solved.source.unpack()[1], times, solved.trajectory)
        return cls(
            times,
            *path[:4],
            solved.ok,
            path.observables,
            solved.effective_forces,
            reduction_error,
            solved,
            error,
            order_error=solved.order_error,
        )

    if not TYPE_CHECKING:  # A type checker would otherwise accept any attribute.

        def __getattr__(self, name: str) -> Any:
            """The series of a declared quantity that has no field."""
            additional = {} if name.startswith("_") else self._solved.trajectory.additional or {}
            if name in additional_readouts() and name not in additional:
                raise AttributeError(
                    f"This prediction has no {name}, which needs a distribution of allele "
                    'frequencies. Give a finite number of loci, and use method="diffusion".'
                )
            if name not in additional:
                raise AttributeError(f"'Prediction' object has no attribute {name!r}")
            return additional[name]

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._solved.source.unpack()[0].name

    @property
    def traits(self) -> tuple[str, ...] | None:
        """The names of the model's traits, in the order of the axes."""
        return self._solved.source.unpack()[1].traits

    @property
    def order(self) -> int | None:
        """The order at which the smooth or the adaptive method was solved."""
        method, _, plan = self._solved.source.unpack()
        return max(plan.order, 2) if isinstance(method, SmoothMaxEnt) else None

    def _maxent(self, wanted: str) -> tuple:
        source = self._solved.source.unpack()
        if source[1].is_infinitesimal:
            raise ValueError(
                f"With infinitely many loci there are no frequencies to give {wanted}. Give "
                "Variances its `loci`."
            )
        if isinstance(source[1].start, InfiniteSites):
            raise ValueError(
                f"Only the MaxEnt methods give {wanted}, and they need mutation both ways. Use "
                "spectrum(), or start from Equilibrium(forces) in place of InfiniteSites."
            )
        if not isinstance(source[0], Closure):
            raise ValueError(
                f"Only the MaxEnt methods give {wanted}, and this prediction used "
                f'method="{self.method}". Use method="general" or method="smooth".'
            )
        return *source, self._solved.trajectory.state

    def density(self, p: Any) -> Float[Array, "times *p"]:
        """The density of the frequency `p` at each time, for a locus picked at random."""
        p = as_numbers("p", p)
        FREQUENCY.check("p", p)
        return information.density(*self._maxent("a density"), p.reshape(-1)).reshape(-1, *p.shape)

    def spectrum(self, copies: int) -> Float[Array, "times copies+1"]:
        """The expected number of sites with each number of the counted allele in a sample.

        Under `InfiniteSites` the entries for 0 and for all the copies are NaN. If the prediction
        was checked against the exact diffusion, so is its spectrum.

        Args:
            copies: The gene copies in the sample, from 2 to 5,000. They are drawn
                independently, so under `inbreeding` each is from another individual.
        """
        self._require_single()
        method, model, plan = self._solved.source.unpack()
        given = model if self._given is None else self._given.unpack()
        order = plan.order if method.is_adaptive else 0
        own = given if method.exact else model
        spectra = solve_spectra(method, own, self.times, copies, order=order)
        if self.exact is not None and not (method.exact or is_traced(spectra)):
            for message in spectrum_warnings(method.name, given, self.times, spectra):
                warnings.warn(message, ApproximationWarning, stacklevel=2)
        return without_ends(spectra) if isinstance(model.start, InfiniteSites) else spectra

    @property
    def boundary_masses(self) -> Float[Array, "times 2"]:
        """The chances of being within ε of loss and of fixation, or 1e-7 for a method with no ε."""
        return information.boundary_masses(*self._maxent("boundary masses"))

    @property
    def entropy(self) -> Float[Array, " times"]:
        """S = −KL(ψ ‖ φ), summed over loci, in nats.

        φ is the stationary density under that time's mutation, steady inflow and drift alone.
        Without the first two there is none, and S is NaN.
        """
        return information.entropy(*self._maxent("an entropy"), self.times)[0]

    @property
    def information_gained(self) -> Float[Array, " times"]:
        """The fall in entropy since time 0."""
        entropy, initial = information.entropy(*self._maxent("an entropy"), self.times)
        return initial - entropy

    @property
    def fitness_flux(self) -> Float[Array, " times"]:
        """Φ = ∫ (β d⟨z̄⟩ + h d⟨H⟩) since time 0."""
        source = self._solved.source.unpack()
        if source[1].forces.on_individuals:
            raise ValueError(
                "The fitness flux needs a gradient, but selection is on individuals. Give "
                "`selection` as a number or a schedule."
            )
        if source[1].selected and self.observables is None:
            self._maxent("the flux of your own selected observables")
        return information.fitness_flux(*source, self.times)

    def responses(self) -> "pd.DataFrame":
        """Each trait's `change` since time 0, with a row for each time and trait.

        It is the sum of the `direct` response to selection on that trait, the `correlated` response
        to selection on the others, and the `other` part, which mutation, migration and
        overdominance cause.
        """
        import pandas as pd

        self._require_single()
        method, model, _ = self._solved.source.unpack()
        if model.scale is not None:
            raise ValueError("The parts of a response add up only without a `scale`. Leave it out.")
        parts = parts_of_change(method, model, self.times).reshape(len(PARTS_OF_CHANGE), -1)
        columns = dict(zip(PARTS_OF_CHANGE, parts, strict=True))
        return pd.DataFrame(index_columns(self.times, model.trait_names) | columns)

    def by_class(self) -> "pd.DataFrame":
        """A row for each time and class of loci, which shows the effects that carry a change.

        It has the class's `effect` and `count`, its mean `frequency` and `heterozygosity`, and its
        part in the `change` of the trait's genetic mean since time 0. A long list of loci, or a
        distribution, has the classes to which it was reduced.
        """
        import pandas as pd

        self._require_single()
        method, model, _ = self._solved.source.unpack()
        return pd.DataFrame(class_columns(method, model, self.times))

    def _effective(self) -> dict[str, np.ndarray]:
        if self.effective_forces is None:
            return {}
        model = self._solved.source.unpack()[1]
        names = [
            *(trait_key("selection", x) for x in model.trait_names),
            *CONJUGATE[1:],
            *model.selected,
        ]
        names += [f"T{degree}" for degree in range(3, (self.order or 0) + 1)]
        return dict(zip(names, np.moveaxis(np.asarray(self.effective_forces), -1, 0), strict=True))

    @property
    def _means(self) -> tuple[str, ...]:
        """The names of the quantities that it has, but for U and V."""
        if self._solved.source.unpack()[1].is_infinitesimal:
            return tuple(quantity.name for quantity in STANDARD if quantity.of_trait)
        return (*MEANS, *(self._solved.trajectory.additional or ()))

    def _series(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """A column for each quantity, and for each trait or pair of traits that it has."""
        traits, series = self.traits or (), {}
        for name in names:
            values = np.asarray(getattr(self, name))
            for place in itertools.combinations_with_replacement(
                range(len(traits)), values.ndim - 1
            ):
                own = ",".join(dict.fromkeys(traits[i] for i in place))
                series[trait_key(name, own)] = values[:, *place]
        return series

    def _plotted(self, by_variance: bool, *, every: bool) -> dict[str, np.ndarray]:
        """The series that a plot shows by default, or `every` one that it can. No covariances."""
        names = TRAIT_MEAN.name, (GENETIC_VARIANCE if by_variance else MEAN_HETEROZYGOSITY).name
        series = self._series(self._means if every else names)
        return {k: x for k, x in series.items() if split_key(k)[1] in ("", *(self.traits or ()))}

    def _require_single(self) -> None:
        if self.frequency.ndim > 1:
            raise ValueError(
                f"This is a batch of predictions, of shape {self.frequency.shape[:-1]}. Pick one "
                "with jax.tree.map(lambda x: x[i], prediction), or use sweep()."
            )

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each time, with the exact values beside the approximate ones if checked."""
        import pandas as pd

        self._require_single()
        columns = {"time": self.times} | self._series(self._means)
        if self.observables is not None:
            names = [*(x.name for x in LOGARITHMS), *self._solved.source.unpack()[1].selected]
            columns |= dict(zip(names, self.observables.T[-len(names) :], strict=True))
        for name, force in self._effective().items():
            for i, column in enumerate(np.atleast_2d(force.T)):
                columns[f"effective_{name}" + (f"[{i}]" if force.ndim > 1 else "")] = column
        if self.exact is not None:
            columns |= {f"exact_{name}": x for name, x in self.exact._series(self._means).items()}
        return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})

    def _repr_html_(self) -> str | None:
        if self.frequency.ndim > 1:  # A batch is no one table.
            return None
        solved_by = self._solved.source.unpack()[0]
        verdict = "" if solved_by.exact else " It was not checked against the exact diffusion."
        if self.error is not None and not solved_by.exact:
            verdict = f" Its error against the exact diffusion is {self.error:.1%}."
        verdict = verdict if self.ok else " THE SOLVE FAILED."
        return as_html(f"Prediction by the {self.method} method.{verdict}", self.to_dataframe())

    def plot(
        self, *, panels: Names = None, ax: Any = None, original_scale: bool | str | int = False
    ) -> "Figure":
        """The trait mean and heterozygosity beside the exact ones, and the effective forces.

        Args:
            panels: The panels to draw, in order: any quantities, such as "frequency" or
                "trait_mean.gland", and forces such as "selection". An unknown name lists them.
            ax: Matplotlib's axes to draw in, one for each panel. By default, those of a new figure.
            original_scale: If the trait is a logarithm, its base, to undo it: "e", 2 or 10.
        """
        from .._plots.curves import Curve, Panel, plot_panels

        self._require_single()
        model, scale = self._solved.source.unpack()[1], OriginalScale.of(original_scale)
        by_variance, drawn = model.is_infinitesimal or model.forces.on_individuals, []
        for key, values in self._plotted(by_variance, every=panels is not None).items():
            name, curves = split_key(key)[0], [Curve(self.times, values, self.method)]
            if self.exact is not None and (error := (self.errors or {}).get(name)) is not None:
                off = f"off by {'at most ' * (key != name)}{error:.1%}"
                exact = self.exact._series([name])[key]
                curves = [
                    Curve(self.times, exact, "exact diffusion", "reference"),
                    curves[0]._replace(label=f"{self.method}, {off}"),
                ]
            drawn.append(_panel_of(key, curves, scale))
        effective = self._effective()
        true, with_inflow = _true_forces(model, self.times) if effective else ((), {})
        for own, (name, force) in zip(true, effective.items(), strict=False):
            label = "true, with inflow" if name in with_inflow else "true"
            curves = [Curve(self.times, with_inflow.get(name, own), label, "reference")]
            if model.forces.on_individuals and split_key(name)[0] in CONJUGATE[:2]:
                curves = []  # No schedule gives what selecting individuals does to these.
            curves.append(Curve(self.times, force, "effective"))
            drawn.append(Panel(axis_label(name), curves, dotted_key(name)))
        return plot_panels(drawn, panels, ax)

    def plot_plane(
        self,
        first: str | None = None,
        second: str | None = None,
        *,
        ax: Any = None,
        original_scale: bool | str | int = False,
    ) -> "Figure":
        """The path in the plane of two traits, with G's ellipse.

        Args:
            first: The trait across. By default, the first of the model's.
            second: The trait upwards. By default, the next.
            ax: Matplotlib's axes to draw in. By default, those of a new figure.
            original_scale: As in `plot`.
        """
        self._require_single()
        return plot_in_plane({"": self}, first, second, ax=ax, original_scale=original_scale)

    def plot_density(self, count: int = 5, *, panels: Names = None, ax: Any = None) -> "Figure":
        """The density of allele frequency, and its boundary masses.

        Args:
            count: The most times to show.
            panels: "density" or "masses", for that one alone.
            ax: Matplotlib's axes to draw in, one for each panel. By default, those of a new figure.
        """
        from .._plots.density import plot_densities

        self._require_single()
        edge = max(float(self._maxent("a density")[0].layer), 1e-3)
        p, order = np.linspace(edge, 1 - edge, 400), np.argsort(self.times)
        densities, masses = (
            np.asarray(self.density(p))[order],
            np.asarray(self.boundary_masses)[order],
        )
        # The times are spread evenly over the change in the distribution.
        moved = np.pad(abs(np.diff(densities, axis=0)).sum(axis=1).cumsum(), (1, 0))
        chosen = np.unique(abs(moved[:, None] - np.linspace(0, moved[-1], count)).argmin(axis=0))
        labels = [f"generation {float(f'{t:.3g}'):g}" for t in self.times[order][chosen]]
        return plot_densities(p, densities[chosen], masses[chosen], labels, panels, ax)

    def plot_information(self, *, panels: Names = None, ax: Any = None) -> "Figure":
        """The entropy, and the information gained beside 2N times the fitness flux.

        The flux bounds the gain only while the population size and mutation stay as at the start.

        Args:
            panels: "entropy" or "information", for that one alone.
            ax: Matplotlib's axes to draw in, one for each panel. By default, those of a new figure.
        """
        from .._plots.curves import Curve, Panel, plot_panels

        self._require_single()
        model = self._solved.source.unpack()[1]
        drift = Timeline.of(model)(jnp.asarray(self.times)).drift / model.population.fitness_scale
        gain = [
            Curve(self.times, self.fitness_flux / drift, "2N × fitness flux", "reference"),
            Curve(self.times, self.information_gained, "information gained"),
        ]
        entropy = Panel("entropy (nats)", [Curve(self.times, self.entropy)], "entropy")
        return plot_panels([entropy, Panel("nats", gain, "information")], panels, ax)


@tuned_jit
def _true_forces(model: Model, times: Numbers) -> tuple[Float[Array, "forces times"], dict]:
    """The forces that have effective ones, and any rates of mutation that an inflow adds to."""
    rates = Timeline.of(model)(times)
    if rates.source_frequency is None:
        return rates.conjugate.T, {}
    felt = rates.felt(model.loci)
    return rates.conjugate.T, {name: getattr(felt, name) for name in CONJUGATE[MUTATIONS]}


def _panel_of(key: str, curves: list[Any], scale: OriginalScale) -> "Panel":
    """A quantity's panel. Only a trait's mean is put on the `scale`."""
    from .._plots.curves import Panel

    scale = scale if split_key(key)[0] == TRAIT_MEAN.name else OriginalScale()
    return Panel(scale.label(label_of(key)), [*map(scale.curve, curves)], dotted_key(key))


def plot_lines(
    lines: dict[str, Prediction], *, panels: Names = None, original_scale: Any = False
) -> "Figure":
    """The mean and the variance of several lines, or other quantities that are chosen."""
    from .._plots.curves import Curve, plot_panels

    if "" in lines:  # A model without lines.
        return lines[""].plot(panels=panels, original_scale=original_scale)
    curves, scale = {}, OriginalScale.of(original_scale)
    for i, (label, line) in enumerate(lines.items()):
        for key, values in line._plotted(True, every=panels is not None).items():
            curves.setdefault(key, []).append(Curve(line.times, values, label, colour=i))
    return plot_panels([_panel_of(key, own, scale) for key, own in curves.items()], panels)


def plot_in_plane(
    lines: dict[str, Prediction],
    first: str | None = None,
    second: str | None = None,
    *,
    ax: Any = None,
    original_scale: Any = False,
) -> "Figure":
    """Each line's path in the plane of two traits, since it began."""
    from .._plots.plane import Track, plot_tracks

    traits, tracks = next(iter(lines.values())).traits, []
    pair = plane_of(traits, first, second)
    for label, line in lines.items():
        order = np.argsort(line.times)
        means, variances = (np.asarray(x)[order] for x in (line.trait_mean, line.genetic_variance))
        tracks.append(Track.of(label, means, variances, pair))
    scale = OriginalScale.of(original_scale)
    labels = [scale.label((traits or ())[i]) for i in pair]
    return plot_tracks([x for x in tracks if x.means.size], labels, scale, ax)
