"""Growth at risk: the whole law of coming growth, given what is known today."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats, varies
from tailcycle.errors import InputError
from tailcycle.inference.density import Density
from tailcycle.inference.draws import arrays
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tailcycle.inference.priors import PriorSpec, lognormal, normal
from tailcycle.models.growth.kernel import SAMPLED, GrowthData, growth_likelihood
from tailcycle.models.growth.law import TwoPieceT, widening

if TYPE_CHECKING:
    import pymc as pm

OUTCOME, INDEX = "outcome", "index"
INDEX_ENDS = "index_lower", "index_upper"
# Pearson and Tukey's weights for the median and the ends of a 90% interval.
_NODE_WEIGHTS = np.array([0.63, 0.185, 0.185])


class GrowthFit(Fit["GrowthModel"]):
    """The posterior of `GrowthModel`."""

    def _pointwise(self, most: int) -> Iterator[Floats]:
        table = self.model.arguments["table"]
        terms = self.model.law(self.draws(most), table).logpdf(table[[OUTCOME]].to_numpy())
        yield special.logsumexp(terms, axis=-1, b=self.model.node_weights)

    def _remedy(self, too_low: bool) -> str:
        return "Try a shorter sample, and check the largest falls."


class GrowthModel(Model[GrowthFit]):
    """The model that `growth_at_risk` fits at each origin. For standardised terms x[t],

        outcome[t] ~ two-piece Student t(mode[t], below[t], above[t], 2 + tail_excess)
        mode[t]    = mode + mode_slopes . x[t]
        below[t]   = scale * exp(-skew) * w((spread_slopes - skew_slopes) . x[t])
        above[t]   = scale * exp(+skew) * w((spread_slopes + skew_slopes) . x[t])

    with w(z) = z + sqrt(1 + z^2). An uncertain index is integrated out of each period.

    Args:
        table: By period: the `outcome`, and a column for each term. The term `index` may have its
            90% interval in `index_lower` and `index_upper`.
        overlap: So many periods count as one observation.
        priors: Replacements for the default priors, by name.

    Example:
        ```python
        table = pd.DataFrame({"outcome": daily, "index": daily.shift().abs()}).dropna()
        tc.GrowthModel(table).fit(approximate=True).parameters()
        ```
    """

    family = "growth"
    _fit_class = GrowthFit
    _effort = Model._effort._replace(tune=150, draws=500, target_accept=0.85)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        overlap: float = 1,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        usable = isinstance(table, pd.DataFrame) and OUTCOME in table and table.shape[1] > 1
        if not (usable and table.notna().all(axis=None) and varies(table[OUTCOME].to_numpy())):
            raise InputError("this needs a table without gaps: an outcome that varies, and terms")
        if overlap < 1:
            raise InputError(f"overlap must be at least 1; got {overlap:g}")
        super().__init__(table=table, overlap=overlap, priors=priors)
        self.periods, terms = (
            table.index,
            table.drop(columns=[OUTCOME, *INDEX_ENDS], errors="ignore"),
        )
        self.node_weights = _NODE_WEIGHTS if INDEX_ENDS[0] in table else np.ones(1)
        """Of the values of the index that stand for its posterior in a period."""
        self._mean, self._sd = terms.mean(), terms.std().where(varies(terms), np.inf)
        # From the mean absolute deviation, which one wild period does not decide.
        middle = table[OUTCOME].median()
        size = 1.25 * (table[OUTCOME] - middle).abs().mean()
        parameters = [
            normal("mode", mu=middle, sigma=size),
            lognormal("scale", median=0.7 * size, sigma=0.5),
            normal("skew", sigma=0.3),
            lognormal("tail_excess", median=6, sigma=0.7),
            normal("mode_slopes", sigma=0.5 * size, dims=("term",)),
            normal("spread_slopes", sigma=0.3, dims=("term",)),
            normal("skew_slopes", sigma=0.3, dims=("term",)),
        ]
        self._declare(parameters, {"term": terms.columns, "period": map(str, self.periods)})

    def law(self, draws: xr.Dataset, table: pd.DataFrame) -> TwoPieceT:
        """The law of the outcome, as (draw, period, node of the index).

        Args:
            draws: As `fit.draws` gives them.
            table: The terms in some periods.
        """
        p, x = arrays(draws), self._standardised(table)
        p = {
            k: np.tensordot(v, x, (1, 2)) if v.ndim > 1 else v[:, None, None] for k, v in p.items()
        }
        return _law(p, np)

    def _standardised(self, table: pd.DataFrame) -> Floats:
        """The terms, as (period, node of the index, term)."""
        ends = [table.assign(**{INDEX: table[end]}) for end in INDEX_ENDS if end in table]
        return np.stack([(x[self._mean.index] - self._mean) / self._sd for x in (table, *ends)], 1)

    def build(self) -> "pm.Model":
        import pymc as pm
        import pytensor.tensor as pt

        table = self.arguments["table"]
        with pm.Model() as model:
            p, x = self._pymc_parameters(), self._standardised(table)
            law = _law({k: pt.dot(x, v) if v.ndim else v for k, v in p.items()}, pt)
            gap = table[[OUTCOME]].to_numpy() - law.mode
            standard = gap / pt.where(gap < 0, law.below, law.above)
            terms = pm.logp(pm.StudentT.dist(law.freedom), standard)
            terms += pt.log(2 * self.node_weights / (law.below + law.above))
            pm.Potential(OUTCOME, pt.logsumexp(terms, axis=1).sum() / self.arguments["overlap"])
        return model

    def observed(self) -> xr.Dataset:
        values = "period", self.arguments["table"][OUTCOME].to_numpy(), {"negative_of": "falls"}
        return xr.Dataset({OUTCOME: values}, {"period": self.coords["period"]})

    def describe(self) -> str:
        return (
            f"{len(self.periods):,} outcomes, {self.periods[0]} to {self.periods[-1]}, of which"
            f" {self.arguments['overlap']:.3g} count as one; {', '.join(self.coords['term'])}"
        )

    def classical_likelihood(self) -> None:
        return None

    def _density(self) -> Density:
        x = self._standardised(table := self.arguments["table"])
        data = GrowthData(
            table[OUTCOME].to_numpy(float).repeat(x.shape[1]),
            np.ascontiguousarray(x.reshape(-1, x.shape[2]).T),
            self.node_weights,
            1 / self.arguments["overlap"],
            np.array([*map(self._layout.offset, SAMPLED)]),
        )
        return Density.near(self._layout, growth_likelihood.bind(data), {}).centred(rounds=1)

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> Mapping[str, Floats]:
        law, count = self.law(draw.expand_dims("draw"), self.arguments["table"]), len(self.periods)
        node = rng.choice(self.node_weights.size, count, p=self.node_weights)
        return {OUTCOME: law.quantile(rng.random((count, 1)))[0, np.arange(count), node]}


def _law(p: Mapping[str, Any], xp: Any) -> TwoPieceT:
    """From the parameters, in which each vector of slopes is already multiplied by the terms."""
    return TwoPieceT(
        p["mode"] + p["mode_slopes"],
        p["scale"] * xp.exp(-p["skew"]) * widening(p["spread_slopes"] - p["skew_slopes"], xp),
        p["scale"] * xp.exp(p["skew"]) * widening(p["spread_slopes"] + p["skew_slopes"], xp),
        2 + p["tail_excess"],
    )
