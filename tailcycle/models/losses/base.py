"""What the three loss models share: one ledger, one set of terms, and one likelihood."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Flags, Floats
from tailcycle.classical import hmm
from tailcycle.classical.two_step import TwoStepEstimate, fit_two_step
from tailcycle.data.exposure import Exposure, ledger_exposure, recent_counts
from tailcycle.data.macro import known_by, macro_design, series_names
from tailcycle.data.readers import read_firms, read_losses, read_series
from tailcycle.errors import InputError, check_choice
from tailcycle.inference.density import Density
from tailcycle.inference.model import Model
from tailcycle.models.fast import ledger as loss_density
from tailcycle.models.losses import simulation as loss_simulation
from tailcycle.models.losses.fit import LossFit
from tailcycle.models.losses.outside_regimes import (
    CAUTION,
    high_probabilities,
    regime_table,
    two_step_doubt,
)
from tailcycle.models.losses.structure import Structure, covariates_of, frame, loss_frame
from tailcycle.models.terms.chain import Chain

if TYPE_CHECKING:
    import pymc as pm

COUNT_FAMILIES = ("zinb", "negative_binomial", "poisson")
FEWEST_LOSSES = 5
FEWEST_PERIODS = 8


class LossBase(Model[LossFit]):
    """A ledger's severities, its counts, or both, with one regime or two."""

    _fit_class = LossFit
    _effort = Model._effort._replace(target_accept=0.9)
    _has_severity = True

    def __init__(self, **arguments: Any) -> None:
        for name, read in {"firms": read_firms, "macro": read_series}.items():
            arguments[name] = None if arguments[name] is None else read(arguments[name])
        arguments["series"] = series_names(arguments["series"])
        arguments["covariates"] = series_names(arguments["covariates"]) or []
        super().__init__(**arguments)
        self._data = data = self._exposure()
        self.sequential = len(data.periods) >= FEWEST_PERIODS
        self._design = design = macro_design(arguments["macro"], arguments["series"], data.periods)
        for note in design.notes:
            self._note(note)
        if twice := set(design.names) & set(data.covariates):
            raise InputError(f"{', '.join(twice)} is both a firm column and a macro series")
        macro = design.table.iloc[: len(data.periods)]
        self._macro = macro.fillna(macro.mean())

        regimes = regime_table(arguments["regimes"], self.arguments["losses"])
        self.arguments["regimes"] = regimes
        self._given = self._outside_regimes(regimes) if isinstance(regimes, pd.DataFrame) else None
        if regimes is True and len(data.periods) < FEWEST_PERIODS:
            self._note(f"{len(data.periods)} periods are too few for regimes, so there are none.")
            regimes = False
        self._memory = 3 if data.per_year == 12 else 1  # periods whose losses drive a switch
        self._drivers = self._recent_losses(data.totals)
        self._chain = Chain.of(1 if regimes is False else 2, ["recent_losses"], self._drivers[:-1])
        counts = arguments.get("counts")
        self._structure = structure = Structure.of(
            data,
            self._macro,
            severity=self._has_severity,
            counts=counts and check_choice("counts", counts, COUNT_FAMILIES),
            states=self._chain.states,
            tail_threshold=self._tail_threshold(),
            note=self._note,
        )
        hidden = self._chain.parameters() if regimes is True else ()
        coords = structure.labels | self._chain.coords | {"covariate": list(structure.mean.index)}
        self._declare([*structure.parameters(data), *hidden], coords)

    def _exposure(self) -> Exposure:
        arguments = self.arguments
        arguments["losses"] = read_losses(arguments["losses"])
        threshold = arguments["threshold"]
        data = ledger_exposure(
            arguments["losses"],
            arguments["firms"],
            arguments["covariates"],
            threshold,
            (arguments["start"], arguments["end"]),
            self._note,
        )
        if self._has_severity and data.losses["amount"].nunique() < FEWEST_LOSSES:
            raise InputError(f"a model of severity needs at least {FEWEST_LOSSES} different losses")
        if self._has_severity and not threshold:
            self._note(
                "No collection threshold is given, so the smallest loss is used:"
                f" {data.threshold:g}."
            )
        if data.per_year == 1:
            self._note("Only years are known, so effects and regimes are yearly.")
        return data

    def _tail_threshold(self) -> float | None:
        limit, amounts = self.arguments.get("tail_threshold"), self._data.losses["amount"]
        if limit is not None and not (
            limit > self._data.threshold and (amounts > limit).sum() >= FEWEST_LOSSES
        ):
            raise InputError(
                f"the tail threshold {limit:g} must lie above the collection threshold and leave at"
                f" least {FEWEST_LOSSES} losses above it; it leaves {(amounts > limit).sum()}"
            )
        return limit

    def _recent_losses(self, totals: Floats) -> Floats:
        """The transitions' driver for each period, and for the next."""
        return recent_counts(totals, self._memory)[:, None]

    def _outside_regimes(self, table: pd.DataFrame) -> Floats:
        high = high_probabilities(table, self._data.periods)
        if np.unique(high > 0.5).size == 1:
            self._note(
                "One regime is the likelier in every period, so the other's effects rest on the"
                " priors, and the classical estimate means little."
            )
        if doubt := two_step_doubt(table, high, self._data):
            self.two_step = doubt != CAUTION
            self._doubt(doubt)
        return np.column_stack([1 - high, high])

    def _firm_row(self, firm: str | None) -> int:
        """A firm's latest exposure row. By default, of the last year's firm with the most
        losses."""
        data = self._data
        firms = data.rows["firm"]
        if firm is None:
            tally = pd.Series(data.counts).groupby(firms.to_numpy()[data.cell_row]).sum()
            firm = tally[firms[data.rows["year"] == data.rows["year"].max()]].idxmax()
        for names, name in ((firms, firm), (firms.str.casefold(), str(firm).strip().casefold())):
            if (names == name).any():
                return int(np.flatnonzero(names == name)[-1])
        known = self._structure.labels["firm"]
        raise InputError(
            f"no firm {firm!r}: the data have {', '.join(known[:8])}{', ...' * (len(known) > 8)}"
        )

    def build(self) -> "pm.Model":
        import pymc as pm

        with pm.Model(coords={k: v for k, v in self.coords.items() if v}) as model:
            loss_density.pymc_likelihood(self)
        return model

    def classical(self) -> TwoStepEstimate:
        """The paper's two steps: an N+ST4 fit to the log mean loss, then least squares for the log
        losses and maximum likelihood for the counts, given its most likely path."""
        data, structure = self._data, self._structure
        regimes, high = None, None if self._given is None else self._given[:, 1]
        if structure.states > 1 and high is None:
            means = (
                data.losses["amount"]
                .groupby(data.losses["time"])
                .mean()
                .reindex(range(len(data.periods)))
            )
            values = np.log(means.to_numpy()) if len(data.losses) else np.log1p(data.totals)
            regimes = hmm.maximum_likelihood(values, self._chain.standardise(self._drivers[:-1]))
            high = regimes.path.astype(float)
        losses = covariates_of(loss_frame(data, self._macro)) if structure.severity else None
        cells = frame(data, self._macro, data.cell_time, data.cell_row)
        counts = covariates_of(cells) if structure.counts else None
        return fit_two_step(data, losses, counts, structure.counts or "", high, regimes)

    def classical_likelihood(self) -> tuple[float, int]:
        estimate = self.classical()
        parts = [part for part in (estimate.severity, estimate.frequency) if part]
        return sum(part.loglik for part in parts), sum(part.n_parameters for part in parts)

    def nests(self, other: Model[Any]) -> bool:
        # Regimes that were read off the same losses have no valid test.
        if not isinstance(other, LossBase) or self._structure.states != other._structure.states:
            return False
        order = [*COUNT_FAMILIES, None]
        simpler = order.index(other._structure.counts) >= order.index(self._structure.counts)
        return simpler and set(other.coords["covariate"]) <= set(self.coords["covariate"])

    def _identified(self) -> list[str]:
        # A prior draw's regimes have not been given their names.
        return [
            name for name in self.priors if not name.endswith("_shift") and "switch" not in name
        ]

    def describe(self) -> str:
        data, structure = self._data, self._structure
        regimes = "hidden regimes" if self._given is None else "regimes from outside"
        parts = [
            (
                f"{data.counts.sum():,} losses of {len(structure.labels['firm'])} firm(s) in "
                f"{len(data.periods)} periods, {data.periods[0]} to {data.periods[-1]}"
            ),
            f"lognormal severity from {structure.threshold:g}" * structure.severity,
            f"GPD tail above {structure.tail_threshold:g}" if structure.tail_threshold else "",
            f"{structure.counts} counts" if structure.counts else "",
            regimes if structure.states > 1 else "no regimes",
        ]
        return "; ".join(filter(None, parts))

    def _density(self) -> Density:
        shifts: Sequence[tuple[float, float]] = [(0, 0)]
        if "switch" in self.priors:
            shifts = (1, 0), (0, 0.7), (1, 0.7), (1, -0.7)
        starts = [{"severity_shift": a, "count_shift": b} for a, b in shifts]
        return loss_density.loss_density(self, starts)

    def _posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        draws = self._layout.split(loss_density.natural_values(density, values))
        if "switch" in draws:
            _swap_regimes(draws, self._mirrored(draws))
        return self._derived(draws), xr.Dataset()

    def _mirrored(self, draws: dict[str, Floats]) -> Flags:
        """The draws whose regimes must change names.

        The model is the same with its regimes swapped, and sampling it so is what lets it pass
        smoothly through having none. The draws are lined up along the main axis of the two shifts,
        and the regime that needs more capital is then called high.
        """
        shifts = np.stack(
            [draws[k] for k in ("severity_shift", "count_shift") if k in draws], axis=-1
        )
        scaled = (shifts / np.abs(shifts).std(axis=(0, 1))).reshape(-1, shifts.shape[-1])
        side = np.sign(scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, -1]).reshape(
            shifts.shape[:2]
        )
        gain = (
            shifts[..., 0] if shifts.shape[-1] == 1 else np.diff(self._log_capital(draws))[..., 0]
        )
        return side * np.mean(side * gain) < 0

    def _log_capital(self, draws: dict[str, Floats]) -> Floats:
        """Roughly, in each regime: the expected loss plus the largest loss of a thousand years."""
        structure, centre = self._structure, pd.DataFrame(index=[0])
        mean, zero = structure.count_laws(draws, centre)
        count = (mean * (1 - zero))[..., 0, :] * self._data.per_year
        mu, sigma = structure.log_means(draws, centre)[..., 0, :], draws["sigma"][..., None]
        z = (mu - np.log(structure.threshold)) / sigma
        expected = np.log(count) + sigma**2 / 2 + special.log_ndtr(z + sigma) - special.log_ndtr(z)
        largest = -sigma * special.ndtri_exp(special.log_ndtr(z) - np.log1p(1000 * count))
        return mu + np.logaddexp(expected, largest)

    def _draw_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        values = {
            str(k): v.to_numpy() for k, v in super()._draw_prior(draws, rng).data_vars.items()
        }
        for effect in self._structure.effects:
            steps = rng.standard_normal((1, draws, len(effect.information)))
            values[effect.name] = values[f"{effect.name}_sd"][..., None] * steps
        return self._derived(values)

    def _derived(self, draws: dict[str, Floats]) -> xr.Dataset:
        """Add `mu`, and the mean count and the share of extra zeros, at the covariates' centre."""
        structure, centre = self._structure, pd.DataFrame(index=[0])
        derived = {"mu": structure.log_means(draws, centre)} if structure.severity else {}
        if structure.counts:
            derived["count_mean"], zero = structure.count_laws(draws, centre)
            derived |= {"zero_probability": zero} if structure.counts == "zinb" else {}
        regimes = slice(None) if structure.states > 1 else 0
        derived = {name: value[..., 0, regimes] for name, value in derived.items()}
        return self._label(
            draws | derived, dict.fromkeys(derived, ("regime",) * (structure.states > 1))
        )

    def observed(self) -> xr.Dataset:
        observed = xr.Dataset()
        if self._structure.severity:
            observed["log_losses"] = "loss", np.log(self._data.losses["amount"].to_numpy())
            observed["log_losses"].attrs["logarithm_of"] = "losses"
        if self._structure.counts:
            observed["counts"] = "cell", self._data.counts
        return observed

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> dict[str, Floats]:
        return loss_simulation.replicate_observed(self, draw, rng)

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        twin = copy.copy(self)
        counts, losses = loss_simulation.simulate_ledger(self, draw, rng)
        twin._data = replace(self._data, counts=counts, losses=losses)
        twin._drivers = self._recent_losses(twin._data.totals)
        return twin

    @property
    def periods(self) -> pd.Index:
        return self._data.periods

    def before(self, stop: int) -> Self:
        periods = self._data.periods
        macro = known_by(self.arguments["macro"], periods[stop - 1])
        return self.replace(start=str(periods[0]), end=str(periods[stop - 1]), macro=macro)


def _swap_regimes(draws: dict[str, Floats], which: Flags) -> None:
    for name, values in draws.items():
        if name.endswith("_shift"):
            values[which] *= -1
        elif name.startswith("switch"):
            values[which] = values[which][:, ::-1]
