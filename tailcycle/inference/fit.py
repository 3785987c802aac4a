"""What every fit offers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arguments import check_public_methods
from tailcycle.arrays import Floats, Ints
from tailcycle.errors import InputError
from tailcycle.inference import checks, misfit, sensitivity, storage
from tailcycle.inference.diagnostics import Diagnostics
from tailcycle.inference.draws import one_chain, parameter_table, thinned
from tailcycle.inference.origin import Origin
from tailcycle.inference.own_observations import own_group
from tailcycle.inference.specification import Specification, outside_any_model
from tailcycle.inference.updating import on_longer_data
from tailcycle.notices import warn
from tailcycle.risk.futures import Forecasts

_FIT_OPTIONS = "seed", "draws", "tune", "chains", "target_accept", "approximate", "progress"
_DATA_FIRST = "The warning about its data is the likely cause: settle that first."


class Checks(NamedTuple):
    """A predictive check, and the failures in words: each with whether it bears on the levels."""

    table: pd.DataFrame
    failures: dict[str, bool]


class Fit[M: Specification]:
    """A posterior, with the `model` and the data that gave it.

    `idata` is a `DataTree` for ArviZ and PyMC, `diagnostics` is the convergence check, and
    `seconds` is the time that fitting took.
    """

    _headline_level = 0.99  # at which `warnings` judges the checks
    _by_period = False  # whether `_pointwise` takes a period's observations together

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        check_public_methods(cls)

    def __init__(
        self, model: M, idata: xr.DataTree, diagnostics: Diagnostics, seed: int, seconds: float
    ) -> None:
        self.model = model
        self.idata = idata
        self.diagnostics = diagnostics
        self.seed = seed
        self.seconds = seconds

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, by chain."""
        return self.idata["posterior"].to_dataset()

    @property
    def warnings(self) -> list[str]:
        """All that a reader of the results should know, the failed checks first."""
        return [note for note in (self.unreliable, *self._notes()) if note]

    @property
    def unreliable(self) -> str:
        """What is wrong with the draws themselves. It is empty if the fit has converged."""
        if self.diagnostics.converged:
            return ""
        advice = "Try more draws, a higher target_accept, tighter priors or a simpler model."
        advice = f"Do not rely on it. {_DATA_FIRST if self.model.doubts else advice}"
        if self.diagnostics.approximate:
            advice = "Fit again without the approximation before you rely on it."
        return f"{type(self.model).__name__} is {self.diagnostics}. {advice}"

    def draws(self, most: int | None = None) -> xr.Dataset:
        """The chains end to end, along `draw`.

        Args:
            most: Thin them evenly to at most this many.
        """
        return thinned(self.posterior, most)

    def parameters(self, interval: float = 0.9) -> pd.DataFrame:
        """The posterior median and interval of each parameter that has a prior of its own.

        Args:
            interval: The probability between `lower` and `upper`.

        Example:
            ```python
            gpd.parameters().loc["shape_intercept"]
            ```
        """
        names = *self.model.priors, *self._origin.free
        return self.marked(parameter_table(self.posterior, names, interval))

    def posterior_predictive(self, draws: int = 100, *, seed: int | None = None) -> xr.DataTree:
        """Replicates of the observed data, for ArviZ's predictive plots.

        Args:
            draws: How many, each from one of as many evenly spaced draws.
            seed: By default the fit's.

        Example:
            ```python
            gpd.posterior_predictive(20)["posterior_predictive"]["excess"]
            ```
        """
        rng = np.random.default_rng(self.seed if seed is None else seed)
        replicates = self.model._stacked(self._replicates(draws, rng))
        return self._with_own_observations(draws, "posterior_predictive", replicates, seed)

    def log_likelihood(self, draws: int = 1000, *, by_period: bool = True) -> xr.DataTree:
        """Pointwise log-likelihoods for `arviz.loo`, under the name of the observed variable.

        `idata` lacks these, which take 8 bytes for each draw and observation. In a time series an
        observation is given those before it. `data` is the same array, along `point`.

        Args:
            draws: How many evenly spaced draws, as in `posterior_predictive`.
            by_period: For the three loss models, whose `data` has one term a period, with the
                period's effects summed out. If false they have one for each loss and count, as
                `arviz.loo_pit` needs. PyMC computes those.

        Example:
            ```python
            gpd.log_likelihood(100)["log_likelihood"]["excess"]
            ```
        """
        terms = self._log_likelihoods(draws, by_period)
        return self._with_own_observations(draws, "log_likelihood", terms, None)

    def predictive_check(self, draws: int = 200) -> pd.DataFrame:
        """Statistics of the data's tail beside those of data replicated from the posterior.

        `p_value` is the share of replicates that are at least as large: near 0, the model's tail is
        too thin, and near 1 too heavy.

        Args:
            draws: The number of replicates.

        Example:
            ```python
            gpd.predictive_check(50)
            ```
        """
        replicates = self._replicates(draws, np.random.default_rng(self.seed))
        return self.marked(checks.tail_check(self.model.observed(), replicates))

    def prior_sensitivity(self) -> pd.DataFrame:
        """How far the `headline` VaR or capital, and then each loading or slope, moves when the
        priors or the likelihood are raised to a power: ArviZ's power scaling. Above 0.05 counts as
        sensitive, and `strongest_prior` names the one that moves it most. Terms that you added to
        the PyMC model count as neither."""
        if not self.model.priors or set(self._origin.changed) & set(self.model.priors):
            raise InputError(
                "this model has no priors by name to vary: it has no pooling, or its priors are"
                " those of your PyMC model"
            )
        draws = self.draws(sensitivity.SENSITIVITY_DRAWS)
        priors = sensitivity.log_priors(self.model._parameters, draws)
        data = self._log_likelihood(sensitivity.SENSITIVITY_DRAWS)
        quantities = self.targets(draws), self._covariate_effects(draws)
        return self.marked(sensitivity.power_scaling(*quantities, priors, data))

    def update(self, **changes: Any) -> Self:
        """A new fit of the same model to longer data, started from this one.

        A table may be the whole history, or only what came after the old. The new fit's `warnings`
        say what is new, revised or gone. With new observations, an earlier `end` lapses.

        Args:
            **changes: The new tables under the model's names for them, any other of its arguments,
                and the options of `fit`. The seed is by default this fit's.

        Example:
            ```python
            early = tc.LossModel(losses, regimes=False, end="2018").fit(approximate=True)
            early.update(losses=losses, approximate=True).warnings
            ```
        """
        model: Any = self.model
        options = {name: changes.pop(name) for name in _FIT_OPTIONS if name in changes}
        longer = on_longer_data(model, changes)
        return longer.starting_from(self).fit(**{"seed": self.seed} | options)

    def save(self, path: str | Path) -> None:
        """Write the draws, the data and the settings to one netCDF file, for `tailcycle.load`.

        Args:
            path: An earlier file there is replaced only once the new one is complete.

        Example:
            ```python
            gpd.save("tail.nc")
            ```
        """
        model, stock = self.model, self.model._stock()
        saved = storage.Saved(
            model="Model" if model._plain() else stock.__name__,
            arguments={} if model._plain() else model.arguments,
            priors=model.priors,
            notes=model.notes,
            idata=self.idata,
            diagnostics=self.diagnostics,
            seed=self.seed,
            seconds=self.seconds,
            custom=model.custom,
        )
        storage.write(path, saved)

    def __repr__(self) -> str:
        table = self.parameters().to_string(float_format="{:.3g}".format, max_rows=40)
        return "\n".join([*self._heading(), table])

    def _repr_html_(self) -> str:
        table = self.parameters().to_html(float_format="{:.3g}".format, max_rows=40)
        return f"<p>{'<br>'.join(map(escape, self._heading()))}</p>{table}"

    # ---- What comparisons, studies and figures ask of a fit ----

    def marked[T: (pd.DataFrame, xr.DataArray)](self, result: T) -> T:
        """Have a result say that its fit is approximate, unconverged, or of simulated data.

        Args:
            result: A table gains a column, and an array attributes.
        """
        for message in self._left_out():
            warn(message)
        table = isinstance(result, pd.DataFrame)
        if self.diagnostics.approximate and table:
            result["approximate"] = True
        elif self.diagnostics.approximate:
            result.attrs["approximation"] = "Laplace"
        elif self.diagnostics.failed and table:
            result["converged"] = False
        elif self.diagnostics.failed:
            result.attrs["converged"] = 0  # netCDF has no booleans
        if self.model.simulated:
            result.attrs["simulated"] = 1
        return result

    def checks(self, levels: Sequence[float]) -> Checks:
        """The checks behind `warnings`.

        Args:
            levels: Those at which results will be used.
        """
        level = max(levels)
        found = [*self._misfits_at(levels), *self._wrong_statistics(self._check)]
        # The shortfall rests on the VaR further out. That VaR's failure is no failure of this one.
        further = [one for one in self._misfits_at([1 - (1 - level) / 10]) if one not in found]
        advice = _DATA_FIRST if self.model.doubts else ""
        distances = [min((self._distance(one, at) for at in levels), key=abs) for one in found]
        found, distances = found + further, distances + [math.inf] * len(further)
        whose = " of the residuals" if self.model.risk == "residual" else ""
        title = type(self.model).__name__ + whose
        failures = {
            f"{title} {failure.text} {advice or self._remedy(failure.too_low)}": failure.near
            for failure in misfit.failures(found, distances, level)
        }
        return Checks(self._check, failures)

    def pointwise(
        self, most: int, *, by_period: bool = False
    ) -> tuple[Iterator[Floats], slice | Ints]:
        """Log-likelihoods (draw, observation) in chunks small enough to hold, and the index that
        puts all their observations in the order of `model.observed()`.

        Args:
            most: The number of draws.
            by_period: Take each period's observations as one, with its own effects summed out.
        """
        if by_period:
            return iter([self._whole_periods(most)]), slice(None)
        return self._pointwise(most), self._order()

    @property
    def tail_probabilities(self) -> tuple[Floats, int]:
        """The probability (draw, loss) of a greater loss, for at least the worst tenth of the
        losses, and the number of all of them."""
        if self._tail is None:
            raise self.model._lacks("tail of losses to check")
        return self._tail

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        """A few headline quantities, such as a VaR, with one value for each draw.

        Args:
            draws: As `fit.draws` gives them.
        """
        raise self.model._lacks("headline quantity")

    def one_step(self, model: M, draws: xr.Dataset) -> Floats:
        """For a sequential model: log p(period | earlier periods, draw), as (draw, period).

        Args:
            model: Its data start with this fit's, and may go on beyond them.
            draws: As `fit.draws` gives them.
        """
        raise self.model._lacks("one-step predictions")

    def ahead(self, model: M, stop: int, level: float) -> Forecasts:
        """Forecasts of later periods, made without seeing them, with a row for each loss.

        Args:
            model: Its data start with this fit's, and go on beyond them.
            stop: The position, among its periods, before which the forecasts end.
            level: That of the VaR.
        """
        raise self.model._lacks("forecasts")

    # ---- What a stock fit supplies ----

    def _replicates(self, most: int, rng: np.random.Generator) -> Iterator[Mapping[str, Floats]]:
        """New values of the observed data, for each of `draws(most)`."""
        draws = self.draws(most)
        return (self.model._simulate(draws.isel(draw=i), rng) for i in range(draws.sizes["draw"]))

    def _pointwise(self, most: int) -> Iterator[Floats]:
        yield self.one_step(self.model, self.draws(most))

    def _whole_periods(self, most: int) -> Floats:
        raise self.model._lacks("periods to hold out")

    def _order(self) -> slice | Ints:
        return slice(None)

    def _observed_points(self) -> slice | Ints:
        """Those of `_pointwise` that are observations, and not periods without any."""
        return slice(None)

    def _log_likelihood(self, most: int) -> Floats:
        """The log-likelihood of all the data, for each of `draws(most)`."""
        return np.sum([chunk.sum(axis=1) for chunk in self._pointwise(most)], axis=0)

    def _covariate_effects(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        """The loadings or slopes by name, with one value for each draw."""
        return {}

    def _tail_probabilities(self) -> tuple[Floats, int] | None:
        return None

    def _misfits_at(self, levels: Sequence[float]) -> Iterator[misfit.Misfit]:
        """Failures of the VaR itself on the fitted data, the highest level first."""
        for level in sorted(levels, reverse=True):
            if level >= 0.9 and self._tail:
                yield from misfit.wrong_breaches(*self._tail, level)

    def _distance(self, found: misfit.Misfit, level: float) -> float:
        """How far beyond `level` a failure lies, in powers of ten of its chance."""
        return math.log10((1 - level) / found.beyond)

    def _remedy(self, too_low: bool) -> str:
        """What to try when the model's tail is too thin, or else too heavy."""
        return "Try another law, or a shorter sample."

    # ---- Shared steps ----

    @property
    def _origin(self) -> Origin:
        return Origin.of(self.posterior) or Origin()

    @cached_property
    def _tail(self) -> tuple[Floats, int] | None:
        return self._tail_probabilities()

    @cached_property
    def _check(self) -> pd.DataFrame:
        """A predictive check, with enough replicates to be sure of any failure."""
        table = self.predictive_check(50)
        return self.predictive_check(200) if self._wrong_statistics(table) else table

    def _wrong_statistics(self, check: pd.DataFrame) -> list[misfit.Misfit]:
        return list(misfit.wrong_statistics(self.model.observed(), check))

    def _warn_of_failed_checks(self, levels: Sequence[float], others: Sequence[str] = ()) -> None:
        """Warn of the failed checks, along with a result at these levels."""
        for message in (*others, *self.checks(levels).failures):
            warn(message)

    def _left_out(self) -> Iterator[str]:
        if latent := [name for name in self._origin.changed if name not in self.model.priors]:
            yield (
                f"Your PyMC model gives {', '.join(latent)} another distribution. Forecasts,"
                " loadings and capital follow the stock one, and so leave your change out."
            )

    def _heading(self) -> list[str]:
        title = f"Fit of {type(self.model).__name__}: {self.model.describe()}"
        return [title, str(self.diagnostics), *(f"Note: {note}" for note in self._notes())]

    def _notes(self) -> list[str]:
        failures, origin = self.checks([self._headline_level]).failures, Origin.of(self.posterior)
        sampled = [] if origin is None else [*self._left_out(), str(origin)]
        return [*failures, *self.model.caveats(self.posterior), *sampled, *self.model.notes]

    def _tree(self, most: int, **groups: xr.Dataset) -> xr.DataTree:
        shared = {"posterior": one_chain(self.draws(most)), "observed_data": self.model.observed()}
        return xr.DataTree.from_dict(shared | groups)

    def _with_own_observations(
        self, most: int, group: str, stock: xr.Dataset, seed: int | None
    ) -> xr.DataTree:
        """A tree with this group, in which any observations that the user added have their part."""
        tree, names = self._tree(most), self._origin.observed
        own = own_group(self.model, names, tree, group, self.seed if seed is None else seed)
        added = {name: self.idata["observed_data"][name] for name in map(str, own)}
        observed = self.model.observed().assign(added)
        return self._tree(most, **{group: stock.merge(own), "observed_data": observed})

    def _log_likelihoods(self, most: int, by_period: bool) -> xr.Dataset:
        observed = self.model.observed()
        if self._by_period and not by_period:
            import pymc as pm

            options = {"var_names": list(observed), "progressbar": False}
            tree = pm.compute_log_likelihood(
                self._tree(most), model=outside_any_model(self.model.build), **options
            )
            return tree["log_likelihood"].to_dataset()
        terms = np.hstack(list(self._pointwise(most)))[None, :, self._order()]
        data = {"data": (("chain", "draw", "point"), terms)}
        if self._by_period:
            return xr.Dataset(data)
        # `data` is a coordinate, since `arviz.loo` wants to find just one variable.
        ((name, like),) = observed.items()
        named = ("chain", "draw", *like.dims), terms[..., self._observed_points()]
        return xr.Dataset({name: named}, {**like.coords, **data})


check_public_methods(Fit)
