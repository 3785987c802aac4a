"""The terms of the loss models: which the data can support, their priors, and their predictors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats, Ints, varies
from tailcycle.data.exposure import CATEGORIES, Exposure, Note
from tailcycle.inference.density import Layout
from tailcycle.inference.priors import Parameter, Prior, spread_prior
from tailcycle.models.fast.kernels.effects import Linear


class Predictor(NamedTuple):
    """A sum of terms `parameter[index] * value`, with one entry for each row of a frame."""

    size: int
    terms: list[tuple[str, Ints, Floats]]

    def of(self, parameters: Mapping[Any, Any]) -> Any:
        """Its value (..., row), for NumPy draws or PyTensor variables."""
        total = np.zeros(self.size)
        for name, index, value in self.terms:
            parameter = parameters[name]
            total = (
                total
                + (parameter[..., None] if index is _SCALAR else parameter[..., index]) * value
            )
        return total

    def packed(self, layout: Layout) -> Linear:
        shape = len(self.terms), self.size
        index = [np.broadcast_to(layout.offset(name) + at, self.size) for name, at, _ in self.terms]
        return Linear(np.reshape(index, shape), np.reshape([term[2] for term in self.terms], shape))


_SCALAR = np.zeros(1, dtype=np.int64)


class Effect(NamedTuple):
    """Effects that are Normal(0, sd), and roughly how much the data say about each."""

    name: str
    dim: str
    typical_sd: float
    information: Floats


@dataclass(frozen=True)
class Structure:
    """Covariates are centred where the losses are, and scaled by their spread over the exposure.
    The two regimes lie half a shift below and above."""

    severity: bool
    counts: str | None  # the family, if counts are modelled
    states: int
    threshold: float
    tail_threshold: float | None
    mean: pd.Series  # by covariate
    sd: pd.Series
    labels: dict[str, list[str]]
    effects: list[Effect]

    @classmethod
    def of(
        cls,
        data: Exposure,
        macro: pd.DataFrame,
        *,
        severity: bool,
        counts: str | None,
        states: int,
        tail_threshold: float | None,
        note: Note,
    ) -> "Structure":
        cells = frame(data, macro, data.cell_time, data.cell_row)
        covariates = covariates_of(cells)
        mean = covariates.mul(data.counts, axis=0).sum() / data.counts.sum()
        labels = {
            "firm": sorted(data.rows["firm"].unique()),
            "period": list(map(str, data.periods)),
        }
        labels |= {
            name: sorted(data.losses[name].unique()) for name in CATEGORIES if name in data.losses
        }
        if counts == "zinb" and data.counts.all():
            note("No count is 0, so there are no extra zeros: counts are negative binomial.")
            counts = "negative_binomial"

        effects = []
        if severity:
            # Truncation hides part of a shift in mu: the information is in the recorded spread.
            variance = np.log(data.losses["amount"]).var()
            each = variance / max(variance, 1.5**2) ** 2
            for name in CATEGORIES:
                if len(labels.get(name, [])) > 1:
                    tally = data.losses[name].value_counts()[labels[name]].to_numpy() * each
                    effects.append(Effect(f"{name}_effect", name, 0.5, tally))
                    effects += [Effect(f"{name}_shift", name, 0.3, tally / 8)] * (states > 1)
                else:
                    note(
                        f"The ledger does not tell {name.replace('_', ' ')}s apart, so they have no"
                        " effects."
                    )
            effects.append(Effect("severity_period_effect", "period", 0.25, data.totals * each))
        if counts:
            weight = data.counts / (1 + data.counts * 0.2 * (counts != "poisson"))
            if len(labels["firm"]) > 1:
                tally = (
                    pd.Series(weight).groupby(cells["firm"]).sum().reindex(labels["firm"]).fillna(0)
                )
                effects.append(Effect("firm_effect", "firm", 0.6, tally.to_numpy()))
            # With one row a period, the negative binomial's dispersion is the period effect.
            if counts == "poisson" or (data.last - data.first).max() > 1:
                tally = np.bincount(data.cell_time, weight, len(data.periods))
                effects.append(
                    Effect("count_period_effect", "period", 0.25, (tally + tally.mean()) / 2)
                )
        effects = [effect for effect in effects if len(effect.information) > 1]
        sd = covariates.std(ddof=0)
        return cls(
            severity,
            counts,
            states,
            data.threshold,
            tail_threshold,
            mean,
            sd.where(varies(covariates), np.inf),
            labels,
            effects,
        )

    def parameters(self, data: Exposure) -> Iterator[Parameter]:
        def normal(
            name: str, sigma: float, mu: float = 0.0, dims: tuple[str, ...] = ()
        ) -> Parameter:
            return Parameter(name, Prior("Normal", mu=mu, sigma=sigma), dims)

        def lognormal(name: str, median: float, sigma: float) -> Parameter:
            return Parameter(name, Prior("LogNormal", mu=np.log(median), sigma=sigma))

        parts = {"severity": self.severity, "count": self.counts, "zero": self.counts == "zinb"}
        if self.severity:
            amounts = data.losses["amount"]
            yield lognormal("log_excess", np.log(amounts / self.threshold).mean(), 0.5)
            yield lognormal("sigma", 1.5, 0.5)
            if self.tail_threshold:
                yield lognormal(
                    "tail_scale",
                    (amounts[amounts > self.tail_threshold] - self.tail_threshold).median(),
                    1,
                )
                yield Parameter("tail_shape", Prior("Gamma", alpha=3, beta=6))
        if self.counts:
            # Weighted by the counts, like the covariates' centre.
            rate = np.average(_smoothed_rates(data), weights=data.counts)
            yield normal("count_level", 1.5, float(rate))
            if self.counts != "poisson":
                yield lognormal("dispersion", 0.2, 1.2)
            if self.counts == "zinb":
                yield normal("zero_level", 1.2, -2)
        shrink = min(1, 2 / np.sqrt(max(len(self.mean), 1)))
        for part, width in (("severity", 0.5), ("count", 1), ("zero", 0.5)):
            if parts[part] and len(self.mean):
                yield normal(f"{part}_slopes", width * shrink * 2, dims=("covariate",))
            if parts[part] and self.states > 1:
                yield normal(f"{part}_shift", 0.75 if part != "severity" else 1.25)
        for effect in self.effects:
            yield Parameter(f"{effect.name}_sd", spread_prior(effect.typical_sd))
            yield Parameter(effect.name, None, (effect.dim,))

    def predictor(self, part: str, rows: pd.DataFrame) -> Predictor:
        """The terms of `severity`, `shift`, `count` or `zero` for the columns that `rows` has.

        A label that the model has not seen gets no effect.
        """
        terms = [
            (
                f"{part}_slopes",
                np.full(len(rows), k),
                (rows[f"x:{name}"].to_numpy(float) - mean) / self.sd[name],
            )
            for k, (name, mean) in enumerate(self.mean.items())
            if part != "shift" and f"x:{name}" in rows
        ]
        if part == "shift" and self.states > 1:
            terms.append(("severity_shift", _SCALAR, np.ones(len(rows))))
        wanted = {
            "severity": [*(f"{name}_effect" for name in CATEGORIES), "severity_period_effect"],
            "shift": [f"{name}_shift" for name in CATEGORIES],
            "count": ["firm_effect", "count_period_effect"],
        }.get(part, [])
        for effect in self.effects:
            if effect.name in wanted and effect.dim in rows:
                index = pd.Index(self.labels[effect.dim]).get_indexer(rows[effect.dim])
                terms.append((effect.name, np.maximum(index, 0), (index >= 0) * 1.0))
        return Predictor(len(rows), terms)

    # The next two take NumPy draws or PyTensor variables, and give (..., row, regime).

    def log_means(self, p: Mapping[Any, Any], rows: pd.DataFrame) -> Any:
        """`mu`, the mean of log losses before truncation.

        `log_excess` is about the mean of log(loss / threshold). The data fix it sharply, where `mu`
        lies along a long, curved ridge with `sigma`.
        """
        centre = np.log(self.threshold) + p["log_excess"] - p["sigma"] ** 2 / p["log_excess"]
        base = centre[..., None] + self.predictor("severity", rows).of(p)
        return base[..., None] + self.predictor("shift", rows).of(p)[..., None] * self.signs

    def count_laws(self, p: Mapping[Any, Any], rows: pd.DataFrame, xp: Any = np) -> tuple[Any, Any]:
        """The mean of the count part, and the probability of an extra zero.

        `count_level`, `count_shift` and `count_slopes` are of the mean with the extra zeros, at the
        covariates' centre. The data fix that far better than its two factors.
        """

        def by_regime(part: str) -> Any:
            shift = p[f"{part}_shift"][..., None, None] * self.signs if self.states > 1 else 0
            return p[f"{part}_level"][..., None, None] + shift

        mean = xp.exp(by_regime("count") + self.predictor("count", rows).of(p)[..., None])
        if self.counts != "zinb":
            return mean, 0 * mean
        slopes = self.predictor("zero", rows).of(p)[..., None]
        lift = xp.exp(slopes / (1 + xp.exp(-p["zero_level"][..., None, None])))
        mean = mean * (1 + xp.exp(by_regime("zero"))) * lift
        return mean, 1 / (1 + xp.exp(-by_regime("zero") - slopes))

    @property
    def signs(self) -> Floats:
        return np.linspace(-0.5, 0.5, 2) if self.states > 1 else np.zeros(1)


def frame(data: Exposure, macro: pd.DataFrame, time: Ints | None, row: Ints | None) -> pd.DataFrame:
    """The labels and covariates (`x:name`) of some periods, or exposure rows, or pairs of them."""
    parts = []
    if row is not None:
        parts.append(data.rows[["firm", *(f"x:{name}" for name in data.covariates)]].iloc[row])
    if time is not None:
        parts.append(macro.add_prefix("x:").assign(period=list(map(str, data.periods))).iloc[time])
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def loss_frame(
    data: Exposure, macro: pd.DataFrame, losses: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The same for each loss, with its categories."""
    losses = data.losses if losses is None else losses
    rows = frame(data, macro, losses["time"].to_numpy(), losses["row"].to_numpy())
    return rows.assign(**{name: losses[name].to_numpy() for name in CATEGORIES if name in losses})


def covariates_of(rows: pd.DataFrame) -> pd.DataFrame:
    """A frame's covariates, in their own units and under their own names."""
    return rows.filter(regex="^x:").rename(columns=lambda name: name[2:])


def _smoothed_rates(data: Exposure) -> Floats:
    """For each cell, the log of its firm's mean count."""
    firms = data.rows["firm"].to_numpy()[data.cell_row]
    return np.log(pd.Series(data.counts).groupby(firms).transform("mean").to_numpy() + 1e-9)
