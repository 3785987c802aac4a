"""What every fit offers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arrays import Floats, Ints
from tailcycle.errors import InputError, TailcycleWarning, wrong_kind
from tailcycle.inference import checks, misfit, storage
from tailcycle.inference.diagnostics import Diagnostics
from tailcycle.inference.model import Model
from tailcycle.risk.futures import Forecasts

_DATA_FIRST = "The warning about its data is the likely cause: settle that first."


class Fit[M: Model[Any]]:
    """A posterior, with the model and the data that gave it.

    `idata` is a `DataTree` for anything in ArviZ, and `seconds` is the time that fitting took.
    """

    _headline_level = 0.99  # at which `warnings` judges the checks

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
        return self.idata["posterior"].to_dataset()

    @property
    def warnings(self) -> list[str]:
        """All that a reader of the results should know, the failed checks first."""
        return [*self._unreliable(), *self._notes()]

    def parameters(self, interval: float = 0.9) -> pd.DataFrame:
        """The posterior median and interval of each parameter that has a prior of its own."""
        rows = {}
        for name in self.model.priors:
            variable = self.posterior[name]
            dims = variable.dims[2:]
            for at in np.ndindex(variable.shape[2:]):
                labels = [str(variable[d].values[i]) for d, i in zip(dims, at, strict=True)]
                label = f"{name}[{', '.join(labels)}]" if dims else name
                rows[label] = summarise(variable.values[:, :, *at].ravel(), interval)
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")
        return self.marked(table.astype(float))

    def posterior_predictive(self, draws: int = 100, *, seed: int | None = None) -> xr.DataTree:
        """Replicates of the observed data, one for each of `draws` evenly spaced draws."""
        rng = np.random.default_rng(self.seed if seed is None else seed)
        chosen = self.draws(draws)
        replicates = self.model._stacked(self._replicates(chosen, rng))
        groups = {"posterior": _one_chain(chosen), "posterior_predictive": replicates}
        return xr.DataTree.from_dict(groups | {"observed_data": self.model.observed()})

    def log_likelihood(self, draws: int = 1000) -> xr.DataTree:
        """`draws` evenly spaced draws with their pointwise log-likelihoods, for `arviz.loo`.

        `idata` lacks these, which take 8 bytes for each draw and observation. For a model of a time
        series an observation is a period, given those before it.
        """
        chosen = self.draws(draws)
        terms = np.hstack(list(self._pointwise(chosen)))[:, self._order()]
        pointwise = xr.Dataset({"data": (("chain", "draw", "point"), terms[None])})
        return xr.DataTree.from_dict({"posterior": _one_chain(chosen), "log_likelihood": pointwise})

    def predictive_check(self, draws: int = 200) -> pd.DataFrame:
        """Statistics of the data's tail beside those of data replicated from the posterior.

        `p_value` is the share of replicates that are at least as large: near 0, the model's tail is
        too thin, and near 1 too heavy.
        """
        replicates = self._replicates(self.draws(draws), np.random.default_rng(self.seed))
        return self.marked(checks.tail_check(self.model.observed(), replicates))

    def prior_sensitivity(self) -> pd.DataFrame:
        """How far the headline VaR or capital moves when the priors, or the likelihood, are raised
        to a power: ArviZ's power scaling. Above 0.05 counts as sensitive."""
        if not self.model.priors:
            raise InputError("without pooling, this model has no priors by name to vary")
        draws = self.draws(checks.SENSITIVITY_DRAWS)
        log_prior = sum(
            p.prior.frozen()
            .logpdf(draws[p.name].to_numpy())
            .reshape(draws.sizes["draw"], -1)
            .sum(axis=1)
            for p in self.model._parameters
            if p.prior
        )
        log_likelihood = self._log_likelihood(checks.SENSITIVITY_DRAWS)
        return self.marked(checks.power_scaling(self.targets(draws), log_prior, log_likelihood))

    def save(self, path: str | Path) -> None:
        """Write the draws, the data and the settings to one netCDF file, for `tailcycle.load`."""
        storage.write(
            path,
            storage.Saved(
                model=type(self.model).__name__,
                arguments=self.model.arguments,
                priors=self.model.priors,
                notes=self.model.notes,
                idata=self.idata,
                diagnostics=self.diagnostics,
                seed=self.seed,
                seconds=self.seconds,
            ),
        )

    def __repr__(self) -> str:
        table = self.parameters().to_string(float_format="{:.3g}".format, max_rows=40)
        return "\n".join([*self._heading(), table])

    def _repr_html_(self) -> str:
        table = self.parameters().to_html(float_format="{:.3g}".format, max_rows=40)
        return f"<p>{'<br>'.join(map(escape, self._heading()))}</p>{table}"

    def _heading(self) -> list[str]:
        title = f"Fit of {type(self.model).__name__}: {self.model.describe()}"
        return [title, str(self.diagnostics), *(f"Note: {note}" for note in self._notes())]

    def _notes(self) -> list[str]:
        failures = self._failures([self._headline_level])
        return [*failures, *self.model.caveats(self.posterior), *self.model.notes]

    def _unreliable(self) -> list[str]:
        """What is wrong with the draws themselves, if anything."""
        if self.diagnostics.converged:
            return []
        advice = (
            "Fit again without the approximation before you rely on it."
            if self.diagnostics.approximate
            else f"Do not rely on it. {_DATA_FIRST}"
            if self.model.doubts
            else (
                "Do not rely on it. Try more draws, a higher target_accept, tighter priors or "
                "a simpler model."
            )
        )
        return [f"{type(self.model).__name__} is {self.diagnostics}. {advice}"]

    def _failures(self, levels: Sequence[float]) -> dict[str, bool]:
        """The failed checks in words, each with whether it bears on a figure at these levels."""
        level = max(levels)
        found = [*self._misfits_at(levels), *self._wrong_statistics(self._check)]
        # The shortfall rests on the VaR further out. That VaR's failure is no failure of this one.
        further = [one for one in self._misfits_at([1 - (1 - level) / 10]) if one not in found]
        advice = _DATA_FIRST if self.model.doubts else ""
        distances = [min((self._distance(one, at) for at in levels), key=abs) for one in found]
        found, distances = found + further, distances + [math.inf] * len(further)
        return {
            f"{self._title} {failure.text} {advice or self._remedy(failure.too_low)}": failure.near
            for failure in misfit.failures(found, distances, level)
        }

    def _wrong_statistics(self, check: pd.DataFrame) -> list[misfit.Misfit]:
        return list(misfit.wrong_statistics(self.model.observed(), check))

    def _admit(self, levels: Sequence[float], others: Sequence[str] = ()) -> None:
        """Warn of the failed checks, along with a result at these levels."""
        for message in (*others, *self._failures(levels)):
            warn(message, TailcycleWarning, skip_file_prefixes=(str(Path(__file__).parents[1]),))

    @cached_property
    def _check(self) -> pd.DataFrame:
        """A predictive check, with enough replicates to be sure of any failure."""
        table = self.predictive_check(50)
        return self.predictive_check(200) if self._wrong_statistics(table) else table

    @cached_property
    def _tail(self) -> tuple[Floats, int]:
        return self._tail_probabilities()

    # ---- What a fit supplies ----

    @property
    def _title(self) -> str:
        residual = any(
            getattr(a, "attrs", {}).get("risk") == "residual" for a in self.model.arguments.values()
        )
        return type(self.model).__name__ + " of the residuals" * residual

    def _replicates(
        self, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[Mapping[str, Floats]]:
        """New values of the observed data, for each of `draws`."""
        return (self.model._simulate(draws.isel(draw=i), rng) for i in range(draws.sizes["draw"]))

    def _misfits_at(self, levels: Sequence[float]) -> Iterator[misfit.Misfit]:
        """Failures of the VaR itself on the fitted data, the highest level first."""
        for level in sorted(levels, reverse=True):
            if level >= 0.9:
                yield from misfit.wrong_breaches(*self._tail, level)

    def _distance(self, found: misfit.Misfit, level: float) -> float:
        """How far beyond `level` a failure lies, in powers of ten of its chance."""
        return math.log10((1 - level) / found.beyond)

    def _remedy(self, too_low: bool) -> str:
        """What to try when the model's tail is too thin, or else too heavy."""
        return "Try another law, or a shorter sample."

    def targets(self, draws: xr.Dataset) -> Mapping[str, Floats]:
        """A few headline quantities, such as a VaR, each with one value for each of `draws`."""
        raise NotImplementedError

    def _pointwise(self, draws: xr.Dataset) -> Iterator[Floats]:
        """Log-likelihoods (draw, observation), in chunks small enough to hold."""
        yield self.one_step(self.model, draws)

    def _order(self) -> slice | Ints:
        """The index that puts `_pointwise`'s observations in the order of `_observed`."""
        return slice(None)

    def one_step(self, model: M, draws: xr.Dataset) -> Floats:
        """For a sequential model: log p(period t | earlier periods, draw) as (draw, period), on
        the data of `model`, which start with this fit's data and may go on beyond them."""
        raise NotImplementedError

    def ahead(self, model: M, stop: int, level: float) -> Forecasts:
        """Forecasts for the periods of `model` after this fit's own and before position `stop`,
        made without seeing them, with a row for each loss."""
        raise NotImplementedError

    def _tail_probabilities(self) -> tuple[Floats, int]:
        """The probability (draw, loss) of a greater loss, for at least the worst tenth of the
        losses, and the number of all of them."""
        raise NotImplementedError

    def _log_likelihood(self, most: int) -> Floats:
        """The log-likelihood of all the data, for each of `_draws(most)`."""
        return np.sum([chunk.sum(axis=1) for chunk in self._pointwise(self.draws(most))], axis=0)

    # ---- Shared steps ----

    def draws(self, most: int | None = None) -> xr.Dataset:
        """The chains end to end along `draw`, thinned evenly to at most `most`."""
        if most is not None and most < 1:
            raise InputError(f"draws must be at least 1; got {most}")
        posterior = self.posterior
        total = posterior.sizes["chain"] * posterior.sizes["draw"]
        keep = evenly(total, most)
        variables = {
            name: (v.dims[1:], v.to_numpy().reshape(total, *v.shape[2:])[keep])
            for name, v in posterior.data_vars.items()
        }
        return xr.Dataset(variables, posterior.drop_vars(["chain", "draw"]).coords)

    def marked[T: (pd.DataFrame, xr.DataArray)](self, result: T) -> T:
        """A result says when its fit is approximate or did not converge: a table in a column, and
        an array in its attributes. Simulated data are noted in the attributes of both."""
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


def _one_chain(draws: xr.Dataset) -> xr.Dataset:
    return draws.assign_coords(draw=range(draws.sizes["draw"])).expand_dims(chain=[0])


def model_of(source: Model[Any] | Fit[Any]) -> Model[Any]:
    """A model, given it or a fit of it."""
    model = source.model if isinstance(source, Fit) else source
    if not isinstance(model, Model):
        raise wrong_kind(source, "a model, or a fit of one")
    return model


def evenly(total: int, most: int | None) -> slice | Ints:
    """An index that thins `total` draws to at most `most`."""
    return slice(None) if most is None or most >= total else np.arange(most) * total // most


def summarise(draws: Floats, interval: float = 0.9) -> dict[str, Floats]:
    """The median and the equal-tailed interval over the first axis."""
    if isinstance(interval, str) or not 0 < interval < 1:
        raise InputError(f"interval must be between 0 and 1, such as 0.9; got {interval!r}")
    tail = (1 - interval) / 2
    return dict(
        zip(("median", "lower", "upper"), np.quantile(draws, [0.5, tail, 1 - tail], 0), strict=True)
    )
