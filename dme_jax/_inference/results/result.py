"""`Fit`: what `fit` returns."""

import dataclasses
import functools
import os
import textwrap
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from ..._errors import FitWarning, unknown_name
from ..._model.data.observations import Labels, labels_of
from ..._model.genetics.traits import plane_of, split_key, trait_key
from ..._model.genetics.variances import Variances
from ..._model.lines import with_infinite_loci
from ..._model.numbers import Numbers, as_numbers, as_times, as_whole
from ..._model.unknowns.paths import path_of_key
from ..._model.unknowns.template import fill
from ..._plots.choices import Names
from ..._plots.notebook import as_html
from ..._progress import Progress, show_progress
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.pulse_times import pulse_positions
from ..optimise.scoring import Matrix
from ..specification import ONLY_LINE
from . import extrapolation, forecast, intervals, multivariate
from .derived import derived_table
from .plateaus import explains_plateau, limit_table
from .procedure import Procedure
from .stated_forces import forces_by_line, with_stated_forces

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PULSES_STAY = (
    "Each refit keeps a pulse between the same two observations, so the bootstrap's interval for "
    "its time is too narrow, and the others may be. Take its time's interval from Fit.parameters."
)
_OF_A_TRAIT = ("selection", "optimum", "plasticity")


class GoodnessOfFit(NamedTuple):
    """The sum of the squared whitened residuals, and the chance of one so large."""

    chi_square: float
    degrees_of_freedom: float
    p_value: float


def small_sample_penalty(parameters: float, size: int) -> float:
    """What AICc adds to AIC, for `size` observed values."""
    freedom = size - parameters - 1
    return 2 * parameters * (parameters + 1) / freedom if freedom > 0 else np.inf


def _quantile(level: float) -> float:
    return float(special.ndtri((1 + intervals.require_level(level)) / 2))


def _warn(messages: Iterable[str]) -> None:
    """From a method of `Fit`, to its caller."""
    for message in dict.fromkeys(messages):
        warnings.warn(message, FitWarning, stacklevel=3)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`. Printing it gives a summary.

    Attributes:
        parameters: A row for each free value, with `estimate`, `standard_error`, and the 95%
            interval from `lower` to `upper`. A value at a bound has NaN for all three. One that
            the data do not determine has an infinite error and its whole range. A number of loci
            has its profile interval, and may be infinite. So have up to three parameters of an
            exact likelihood, up to six entries of a matrix that has ended singular, and up to six
            values whose likelihood is far from a parabola.
        converged: Whether the optimiser reached an optimum.
        log_likelihood: At the estimates, with all its constants and without any penalty.
        effective_parameters: The number of parameters, in which a curve counts by its smoothness.
            For spectra in blocks it is tr(JH⁻¹), so that `aic` is the composite AIC.
        goodness_of_fit: `chi_square`, `degrees_of_freedom` and `p_value`.
        residuals: A row for each observed value. `whitened` is its standardised innovation, given
            the earlier values. Those are independent and standard normal if the model is right.
            With a `shared_variance`, `shared` is the most likely effect of that time on all lines.
            Spectra have `observed`, `expected` and the Pearson `residual` for each `count` of
            `copies`, and `whitened` pools their sparse entries.
        smoothness: The weight of each `FreeCurve`'s penalty.
        warnings: Diagnostics that the fit failed, each also issued as a warning.
        notes: What the fit did that it was not told to.
    """

    parameters: "pd.DataFrame"
    converged: bool
    log_likelihood: float
    effective_parameters: float
    goodness_of_fit: GoodnessOfFit
    residuals: "pd.DataFrame"
    smoothness: dict[str, float]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _objective: Objective
    _x: Vector
    _covariance: Matrix
    _procedure: Procedure

    @property
    def model(self) -> Any:
        """The `Model` with the estimates in place of every `Free`, or one for each line."""
        values = self._objective.coordinates.values(self._x)
        whole = self._objective.unknowns.whole
        return self._objective.spec.per_line(
            with_infinite_loci({name: fill(one, values) for name, one in whole.items()})
        )

    @functools.cached_property
    def derived(self) -> "pd.DataFrame":
        """A table like `parameters`, of what follows from them.

        The rows are those of `V_A` and `h2` at the start, `beta*V_A`, `V_A/N` and `S*V_A` that the
        parameters move. A product has an interval even if its factors have none. Several traits
        have rows such as `h2.gland` and `G*beta.gland`, and correlations such as `r_A[0,1]`.
        A distribution of effects has its shares by strength, such as `share(1<|2Ns|<10)`.

        Where the expected mean settles under the forces as they were last, `limit` is that mean,
        and `half_life` the generations that the line takes to go half of the way to it.
        """
        import pandas as pd

        limits = limit_table(self._objective, self._x, self.parameters, self._covariance)
        return pd.concat([self._products, limits]) if len(limits) else self._products

    @functools.cached_property
    def _products(self) -> "pd.DataFrame":
        """The rows of `derived` that need no solve."""
        return derived_table(self._objective, self._x, self.parameters, self._covariance)

    @property
    def observations(self) -> Any:
        """The `Observations` or the spectra that were fitted, or those of each line."""
        return self._objective.spec.data

    @property
    def method(self) -> str:
        """The name of the method that gave the estimates."""
        return self._objective.method.name

    @property
    def likelihood(self) -> str:
        """Which likelihood was maximised: "exact", "gaussian", "poisson", or a sum of two."""
        return self._objective.likelihood.basis.kind

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of models for the same observations, the lower is the better."""
        return 2 * (self.effective_parameters - self.log_likelihood)

    @property
    def aicc(self) -> float:
        """`aic`, corrected for a small number of observed values. It is infinite with too few."""
        size = self._objective.likelihood.basis.size
        return self.aic + small_sample_penalty(self.effective_parameters, size)

    @property
    def covariance(self) -> "pd.DataFrame":
        """The covariance of the estimates, NaN for those that have no ordinary interval."""
        import pandas as pd

        usable = np.isfinite(self.parameters["standard_error"].to_numpy())
        derivatives = np.where(usable, self._objective.coordinates.derivatives(self._x), np.nan)
        names = self.parameters.index
        return pd.DataFrame(self._covariance * np.outer(derivatives, derivatives), names, names)

    def profile(
        self,
        names: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        progress: Progress | None = None,
    ) -> "pd.DataFrame":
        """Profile-likelihood intervals, for all the parameters or those named.

        An end that the data do not fix is the parameter's bound, which may be infinite. One that
        could not be found, or whose search stalled, gets a `FitWarning`.

        Args:
            names: One name from `parameters`, or a list of them. The default is all.
            level: The confidence level of the intervals.
            progress: Called with the work done and its total.
        """
        coordinates, quantile = self._objective.coordinates, _quantile(level)
        chosen = [names] if isinstance(names, str) else list(names or coordinates.names)
        for name in chosen:
            if name not in coordinates.names:
                raise unknown_name("parameter", name, coordinates.names)
        rows, ends = [coordinates.names.index(name) for name in chosen], np.tile(self._x, (2, 1))
        with show_progress("Profiling", progress) as report:
            each = intervals.profiles(self._objective, self._x, self._covariance, rows, quantile)
            for done, (i, found) in enumerate(zip(rows, each, strict=True), start=1):
                ends[:, i] = found.ends[:, i]
                _warn(found.warnings)
                report(done, len(rows))
        lower, upper = coordinates.reported_values(ends)
        return (
            self.parameters.assign(lower=lower, upper=upper)
            .drop(columns="standard_error")
            .iloc[rows]
        )

    def bootstrap(
        self,
        samples: int = 200,
        *,
        seed: int | None = None,
        level: float = 0.95,
        progress: Progress | None = None,
    ) -> "pd.DataFrame":
        """Standard errors and percentile intervals, from refitting simulated experiments.

        Each refit starts from the estimates, and keeps the smoothness of any curves. Spectra in
        blocks are not simulated: their blocks are drawn with replacement.

        Args:
            samples: The number of experiments. Take some hundreds for a paper.
            seed: The same seed gives the same result.
            level: The confidence level of the intervals.
            progress: Called with the experiments done and `samples`.
        """
        tail, samples = (1 - intervals.require_level(level)) / 2, as_whole("samples", samples, 2)
        if pulse_positions(self._objective):
            _warn([_PULSES_STAY])
        with show_progress("Bootstrapping", progress) as report:
            estimates = intervals.bootstrap(self._objective, self._x, samples, seed, report)
        good = estimates[~np.isnan(estimates[:, 0])]
        if len(good) < samples:
            message = (
                f"{samples - len(good)} of {samples} refits did not converge, and are left out."
            )
            warnings.warn(message, FitWarning, stacklevel=2)
        good = good if len(good) > 1 else estimates
        lower, upper = np.quantile(good, [tail, 1 - tail], axis=0)
        return self.parameters.assign(
            standard_error=good.std(axis=0, ddof=1), lower=lower, upper=upper
        )

    def _require_series(self, action: str) -> None:
        if not self._objective.spec.observations:
            raise ValueError(
                f"{action}() is for series of Observations, but the fit has only spectra. For "
                "those at other times, use predict(fit.model, times).spectrum(copies)."
            )

    def _forecast_warnings(self, times: Numbers, stated: Collection[str] = ()) -> list[str]:
        """The warnings that a forecast needs, with the forces of the `stated` lines given."""
        messages = extrapolation.in_other_units(self._objective.spec, times)
        messages += extrapolation.held_schedules(self._objective, self._x, times, stated)
        if not np.isfinite(self.parameters["standard_error"]).all():
            messages.append("Some estimates have no ordinary interval, so the bands may mislead.")
        return messages

    def forecast(
        self, times: Any, *, same_populations: bool = True, level: float = 0.95, forces: Any = None
    ) -> "pd.DataFrame":
        """The observed quantities at other times, without error of measurement.

        Args:
            times: Generations from the start.
            same_populations: Go on from where the observed populations have drifted to. Otherwise
                predict a fresh experiment with as many replicates.
            level: The share of outcomes that the bands should hold.
            forces: `Forces` that replace the fitted ones after the last observation, or a mapping
                of them for some lines. Their schedules count generations from the start too. The
                fitted plasticity goes on.

        Returns:
            A row for each time and quantity. `lower` and `upper` allow for drift and for the
            uncertainty of the parameters, and `parameter_lower` and `parameter_upper` for the
            latter alone.
        """
        import pandas as pd

        self._require_series("forecast")
        generations, frames = as_times(times), []
        stated = forces_by_line(self._objective.spec, forces)
        _warn(self._forecast_warnings(generations, stated))
        with show_progress("Forecasting"):
            by_line = forecast.forecast(
                *(with_stated_forces(self._objective, self._x, stated), self._x, self._covariance),
                dict.fromkeys(self._objective.spec.observations, generations),
                same_populations=same_populations,
                quantile=_quantile(level),
            )
        for line, own in by_line.items():
            columns = forecast.with_traits(own, self._objective.spec.traits)
            frames.append(pd.DataFrame(({"line": line} if line else {}) | columns))
        return pd.concat(frames, ignore_index=True)

    def generation(self, times: Any) -> Any:
        """The generations from the start, for `times` in the data's own units, such as years."""
        clocks = {labels_of(one)[1:3] for one in self._objective.spec.observations.values()}
        if len(clocks) > 1:
            raise ValueError(
                "The lines were read with different values of `origin` or `generation_time`, so a "
                "time is not one generation in all. Read them with the same."
            )
        (origin, step), given = clocks.pop() if clocks else (0.0, 1.0), as_numbers("times", times)
        return (given - origin) / step + 0.0

    def responses(self, times: Any = None) -> "pd.DataFrame":
        """Each trait's expected change, split as in `Prediction.responses`, with standard errors.

        Args:
            times: Generations from the start. By default, the last of each line's.
        """
        import pandas as pd

        self._require_series("responses")
        if times is not None:
            _warn(extrapolation.in_other_units(self._objective.spec, as_times(times)))
            _warn(extrapolation.held_schedules(self._objective, self._x, as_times(times)))
        frames, state = [], (self._objective, self._x, self._covariance, self._undetermined)
        for line, observed in self._objective.spec.observations.items():
            own = as_times(observed.times.max() if times is None else times)
            columns = multivariate.responses(*state, line, own)
            frames.append(pd.DataFrame(({"line": line} if line else {}) | columns))
        return pd.concat(frames, ignore_index=True)

    @property
    def _undetermined(self) -> np.ndarray:
        """Which parameters the data do not determine."""
        return np.isinf(self.parameters["standard_error"].to_numpy())

    def curve(
        self,
        force: str,
        times: Any,
        *,
        line: str | None = None,
        level: float = 0.95,
        trait: str | None = None,
    ) -> "pd.DataFrame":
        """A force at each time, with its standard error and a pointwise band.

        Of a `Fluctuating` or `Wandering` force it gives the path given the data, as a mean over any
        replicates. Its band holds the uncertainty of the path and of its expectation, at the
        estimated variance and timescale.

        Args:
            force: Its name, such as "selection" or "population_size".
            times: Generations from the start.
            line: Which line's force, if there are several lines.
            level: The confidence level of the band.
            trait: Which trait's, for a force on one of several.
        """
        import pandas as pd

        models = self._objective.unknowns.models
        if (line or ONLY_LINE) not in models:
            raise unknown_name("line", line, [name or "None" for name in models])
        forces = models[line or ONLY_LINE].forces.named
        if force not in forces or split_key(force)[1]:
            raise unknown_name("force", force, dict.fromkeys(split_key(key)[0] for key in forces))
        traits = self._objective.spec.traits
        needs_trait = any(traits) and path_of_key(force).field in _OF_A_TRAIT
        if trait is not None or needs_trait:
            if trait not in traits:
                raise unknown_name("`trait`", trait, [name or "None" for name in traits])
            force = trait_key(force, trait or "")
        state = (self._objective, self._x, self._covariance)
        spec, times = self._objective.spec, as_times(times)
        _warn(extrapolation.in_other_units(spec, times) or extrapolation.far_outside(spec, times))
        line = line or ONLY_LINE
        if force not in models[line].forces.keys_with("variance"):
            return pd.DataFrame(forecast.force_band(*state, line, force, times, _quantile(level)))
        if line not in spec.observations:
            raise ValueError(
                f"The line {line!r} has no observations, from which to tell the path of its random "
                "force. Give it some, which may all be NaN."
            )
        paths = forecast.force_paths(*state, {line: times}, _quantile(level))
        return pd.DataFrame(paths[line, force])

    def plot(
        self,
        until: float | None = None,
        *,
        panels: Names = None,
        lines: Names = None,
        ax: Any = None,
        original_scale: bool | str | int = False,
    ) -> "Figure":
        """The data, where each population most likely was, and the forces beneath.

        The solid curve is the population's path given its data, with a 95% band. The dashed one is
        the expectation over all populations, within the 95% range of their drift. Time and names
        are those of the data's file. A fit to spectra alone gives `plot_spectra`.

        Args:
            until: A later generation, up to which to draw a forecast.
            panels: The panels to draw, in order: quantities such as "trait_mean" or
                "trait_mean.gland", and forces such as "selection". An unknown name lists them.
            lines: The lines to draw. More than five take a small panel each.
            ax: Matplotlib's axes to draw in, one for each panel. By default, those of a new figure.
            original_scale: Undo the logarithm that a reader took of the trait. For one that you
                took yourself, give its base: "e", 2 or 10.
        """
        from .figures import fit_figure, original_scale_of

        scale = original_scale_of(self._objective, original_scale)
        if until is None and not self._objective.spec.observations:
            return self.plot_spectra(panels=panels, lines=lines, ax=ax)
        if until is not None:
            self._require_series("forecast")
            until = float(as_times(until).max())
            _warn(self._forecast_warnings(np.array([until])))
        state = (self._objective, self._x, self._covariance, self.residuals, self._undetermined)
        with show_progress("Plotting"):
            return fit_figure(*state, until, panels=panels, lines=lines, ax=ax, scale=scale)

    def plot_spectra(
        self, *, panels: Names = None, lines: Names = None, ax: Any = None
    ) -> "Figure":
        """Each spectrum with its Pearson residuals, then the history and the effects.

        The bands are 95%, and pointwise. That of a history allows for the dates of its changes.

        Args:
            panels: Any of "spectrum", "residuals", a force that changes such as "population_size",
                and a distribution's "effects" and "shares". Each spectrum has the first two.
            lines: The classes of sites to draw.
            ax: Matplotlib's axes to draw in, one for each panel. By default, those of a new figure.
        """
        from .spectrum_figure import spectrum_figure

        if not self._objective.spec.spectra:
            raise ValueError("The fit has no spectra. Use plot().")
        state = (self._objective, self._x, self._covariance, self.parameters, self.residuals)
        with show_progress("Plotting"):
            return spectrum_figure(*state, panels=panels, lines=lines, ax=ax)

    def plot_plane(
        self,
        first: str | None = None,
        second: str | None = None,
        *,
        lines: Names = None,
        ax: Any = None,
        original_scale: bool | str | int = False,
    ) -> "Figure":
        """The data and each line's expected path in the plane of two traits, with G's ellipse.

        Args:
            first: The trait across. By default, the first of the model's.
            second: The trait upwards. By default, the next.
            lines: The lines to draw.
            ax: Matplotlib's axes to draw in. By default, those of a new figure.
            original_scale: As in `plot`.
        """
        from .figures import original_scale_of

        pair = plane_of(self._objective.spec.traits, first, second)
        scale = original_scale_of(self._objective, original_scale)
        state = (self._objective, self._x, self.residuals)
        return multivariate.plane_figure(*state, pair, lines=lines, ax=ax, scale=scale)

    def plot_residuals(
        self, *, panels: Names = None, lines: Names = None, ax: Any = None
    ) -> "Figure":
        """The whitened residuals against time. A fit to spectra alone gives `plot_spectra`.

        Args:
            panels: The quantities to draw, as in `plot`.
            lines: The lines to draw.
            ax: Matplotlib's axes to draw in, one for each panel. By default, those of a new figure.
        """
        from .figures import residual_figure

        if not self._objective.spec.observations:
            panels = "residuals" if panels is None and ax is not None else panels
            return self.plot_spectra(panels=panels, lines=lines, ax=ax)
        return residual_figure(self._objective, self.residuals, panels=panels, lines=lines, ax=ax)

    def report(
        self,
        path: "str | os.PathLike[str]",
        *,
        profile: bool = False,
        bootstrap: int | None = None,
        seed: int | None = None,
    ) -> None:
        """Write one file for a co-author, which needs no other file and no network.

        It has the estimates, figures, warnings and notes, the data, the model in words, the
        residuals, a methods paragraph, the versions, and the files and command that repeat the fit.

        Args:
            path: A name that ends in .html, or in .md for Markdown.
            profile: Add the intervals of `profile`.
            bootstrap: Add those of `bootstrap`, from this many samples.
            seed: The bootstrap's. By default one is drawn, and the report gives it.
        """
        from ..._files.reports.report import report

        with show_progress("Reporting"):
            report(self, path, profile, bootstrap, seed)

    def _with_knots(self) -> "pd.DataFrame":
        """The parameters, after the time of each that is a curve's knot, as the file counts it."""
        table, unknowns = self.parameters.copy(), self._objective.unknowns
        if unknowns.curves:
            clocks = {labels_of(one)[:3] for one in self._objective.spec.observations.values()}
            name, origin, step = clocks.pop() if len(clocks) == 1 else Labels()[:3]
            times = np.full(len(table), "", object)
            for curve in unknowns.curves:
                times[curve.positions] = [f"{origin + step * knot:.6g}" for knot in curve.knots]
            table.insert(0, f"at {name}", times)
        return table

    def _derived_to_show(self) -> "pd.DataFrame":
        """The rows of `derived` that a summary has. A limit takes a long solve, so most lack it."""
        spec = self._objective.spec
        if explains_plateau(spec):
            return self.derived
        models = spec.models.values()
        has_any = any(isinstance(x.start, Variances) or x.loci.distribution for x in models)
        return self._products if has_any or spec.spectra else self.parameters.iloc[:0]

    def _summary(self) -> "list[str | pd.DataFrame]":
        chi_square, freedom, p_value = self.goodness_of_fit
        outcome = "converged" if self.converged else "DID NOT CONVERGE"
        ways = {"exact": "exact likelihood", "poisson": "Poisson likelihood"}
        way = ways.get(self.likelihood, f"{self.method} method")
        derived = self._derived_to_show()
        lines = [
            f"Fit to {len(self.residuals) or self._objective.likelihood.basis.size} "
            f"observed values by the {way}: {outcome}.",
            self._with_knots().set_axis(self._objective.unknowns.short_names),
            *([] if derived.empty else ["Derived:", derived.rename_axis(None)]),
            f"Intervals are 95%. Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}.",
        ]
        if np.isfinite(p_value):
            lines.append(
                f"Chi-square {chi_square:.4g} on {round(freedom, 1):g} degrees of freedom "
                f"(p = {p_value:.2g})."
            )
        return lines + [f"Note: {x}" for x in self.notes] + [f"Warning: {x}" for x in self.warnings]

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(part, 100, subsequent_indent="  ")
            if isinstance(part, str)
            else part.to_string(float_format="{:.5g}".format)
            for part in self._summary()
        )

    def _repr_html_(self) -> str:
        return as_html(*self._summary())
