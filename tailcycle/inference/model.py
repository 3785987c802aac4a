"""What every model offers, and the one way to fit it."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from tailcycle.arrays import Floats
from tailcycle.data.simulate import SIMULATED, is_simulated
from tailcycle.errors import ConvergenceWarning, InputError, TailcycleWarning
from tailcycle.inference import nuts
from tailcycle.inference.density import Density, Layout
from tailcycle.inference.diagnostics import Diagnostics
from tailcycle.inference.nuts import Effort
from tailcycle.inference.priors import Parameter, PriorSpec, override
from tailcycle.inference.sampling import sample_to_convergence

if TYPE_CHECKING:
    import pymc as pm

    from tailcycle.inference.fit import Fit


class Model[F: "Fit[Any]"](ABC):
    """A model of given data. It never changes: `fit` returns a separate result.

    Methods with a leading underscore are what a model supplies to the rest of the package.
    docs/architecture.md says which feature needs which.
    """

    family: ClassVar[str]
    """A short name, such as `gpd`, used in tables and file names."""
    _fit_class: type[F]
    _effort = Effort(chains=4, tune=400, draws=1000, target_accept=0.8)
    sequential = False  # whether an observation's density depends on those before it
    two_step = False  # whether it takes as given something that was read off its observations

    def __init__(self, **arguments: Any) -> None:
        """`arguments` rebuild the model: its checked tables, and settings that JSON can hold."""
        self.arguments = arguments
        self.notes: list[str] = []
        """What was dropped, filled in or assumed in setting the model up."""
        self.doubts: list[str] = []

    def _note(self, message: str) -> None:
        self.notes.append(message)
        warnings.warn(message, TailcycleWarning, stacklevel=3)

    def _doubt(self, message: str) -> None:
        """A note on data that can make the answer wrong. It is shown beside the headline."""
        self.doubts.append(message)
        self._note(message)

    def _declare(
        self, parameters: Sequence[Parameter], coords: Mapping[str, Iterable[Any]]
    ) -> None:
        """End the setting up: fix the parameters, with the user's priors for the defaults."""
        for value in self.arguments.values():  # a reader has warned of these already
            self.notes += getattr(value, "attrs", {}).get("notes", [])
        if any(map(is_simulated, self.arguments.values())):
            self.notes.insert(0, SIMULATED)
        self._parameters = override(parameters, self.arguments.get("priors"))
        self.coords = {dim: list(labels) for dim, labels in coords.items()}
        self._layout = Layout(self._parameters, self.coords)

    @property
    def priors(self) -> dict[str, PriorSpec]:
        """Every prior by name, in the form that `priors=` takes."""
        return {p.name: p.prior.spec() for p in self._parameters if p.prior}

    @property
    def simulated(self) -> bool:
        return SIMULATED in self.notes

    @abstractmethod
    def build(self) -> "pm.Model":
        """The model in plain PyMC, with named dimensions, to inspect or extend."""

    @abstractmethod
    def classical(self) -> Any:
        """The papers' point estimate on the same data."""

    def fit(
        self,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        target_accept: float | None = None,
        approximate: bool = False,
        progress: bool = True,
    ) -> F:
        """Sample the posterior with nutpie, and check convergence.

        Left to itself, a run that fails the check is extended, or repeated with a smaller step,
        up to six runs. Giving `draws` asks for exactly one run. A fit that did not converge is
        still returned, with a `ConvergenceWarning`. `approximate=True` gives a quick Laplace
        approximation instead, which is marked as such in every output.
        """
        chosen = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        effort = self._effort._replace(**{k: v for k, v in chosen.items() if v is not None})  # type: ignore[arg-type]
        if not all(isinstance(n, int | np.integer) for n in (effort.draws, effort.tune, chains)):
            raise InputError("draws, tune and chains must be whole numbers, such as 1000")
        if min(effort.draws, effort.tune) < 10 or chains < 1 or not 0 < effort.target_accept < 1:
            raise InputError(
                "draws and tune must be at least 10, chains at least 1, and target_accept below 1"
            )
        seed = resolve_seed(seed)
        started = time.perf_counter()
        # The matrices here are small: BLAS threads would only take cores from the chains.
        with threadpool_limits(1, user_api="blas"):
            density = self._density()
            if approximate:
                posterior, statistics, diagnostics = self._laplace(density, effort, seed)
            else:
                run = partial(self._run, density, progress)
                posterior, statistics, diagnostics = sample_to_convergence(
                    run, effort, seed, insist=draws is None
                )
        groups = {"posterior": posterior, "sample_stats": statistics}
        idata = xr.DataTree.from_dict(groups | {"observed_data": self.observed()})
        fit = self._fit_class(self, idata, diagnostics, seed, time.perf_counter() - started)
        if not diagnostics.converged:
            category = TailcycleWarning if approximate else ConvergenceWarning
            warnings.warn(fit._unreliable()[0], category, stacklevel=2)
        for caveat in self.caveats(posterior):
            warnings.warn(caveat, TailcycleWarning, stacklevel=2)
        return fit

    def prior_predictive(self, draws: int = 100, *, seed: int | None = None) -> xr.DataTree:
        """Draws of the parameters from their priors, and of the data given those."""
        rng = np.random.default_rng(seed)
        prior = self._draw_prior(draws, rng)
        samples = (self._simulate(prior.isel(chain=0, draw=i), rng) for i in range(draws))
        groups = {"prior": prior, "prior_predictive": self._stacked(samples)}
        return xr.DataTree.from_dict(groups | {"observed_data": self.observed()})

    def __repr__(self) -> str:
        width = max(map(len, self.priors), default=0)
        priors = [f"  {p.name:{width}} ~ {p.prior}" for p in self._parameters if p.prior]
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([f"{type(self).__name__}: {self.describe()}", *priors, *notes])

    # ---- What a model supplies ----

    @abstractmethod
    def describe(self) -> str:
        """The data and the settings, in one line."""

    @abstractmethod
    def observed(self) -> xr.Dataset:
        """What the likelihood explains. Fits can be compared only if this is the same."""

    def _density(self) -> Density | None:
        """The compiled posterior, centred on its mode. Without one, `build()` is sampled."""
        return None

    def _posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        """The reported variables and any extra statistics, from flat values (chain, draw,
        entry)."""
        return self._label(self._layout.split(values)), xr.Dataset()

    def caveats(self, posterior: xr.Dataset) -> list[str]:
        """Warnings that depend on where the posterior lies."""
        return []

    def _draw_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """One chain of draws from the prior, with the variables of a posterior."""
        return self._label(
            {
                p.name: p.prior.frozen().rvs((1, draws, *self._layout.shapes[p.name]), rng)
                for p in self._parameters
                if p.prior
            }
        )

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> Mapping[str, Floats]:
        """New values for variables of `_observed`, given one draw of the parameters."""
        raise NotImplementedError

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        """The same model, with its priors frozen, on data simulated from one draw."""
        raise NotImplementedError

    @property
    def periods(self) -> pd.Index:
        """The periods that the data cover, in order."""
        raise NotImplementedError

    def before(self, stop: int) -> Self:
        """The model set up afresh on the first `stop` periods, knowing nothing of the rest."""
        raise NotImplementedError

    def _identified(self) -> list[str]:
        """The parameters whose prior draws can be ranked in a posterior."""
        return list(self.priors)

    def classical_likelihood(self) -> tuple[float, int] | None:
        """The maximised log-likelihood and its number of parameters, where there is one."""
        return None

    def nests(self, other: "Model[Any]") -> bool:
        """Whether the classical fit of `other` is a special case of this model's."""
        return False

    # ---- Shared steps ----

    def replace(self, **changes: Any) -> Self:
        """The model with some arguments changed. Its notes are not warned about again."""
        with warnings.catch_warnings(action="ignore", category=TailcycleWarning):
            return type(self)(**self.arguments | changes)

    def _label(
        self, draws: Mapping[str, Floats], dims: Mapping[str, tuple[str, ...]] | None = None
    ) -> xr.Dataset:
        """Name the axes of (chain, draw, ...) arrays. `dims` covers what is not a parameter."""
        known = {p.name: p.dims for p in self._parameters} | dict(dims or {})
        data = xr.Dataset({k: (("chain", "draw", *known[k]), v) for k, v in draws.items()})
        return data.assign_coords(
            {dim: self.coords.get(str(dim), range(size)) for dim, size in data.sizes.items()}
        )

    def _pymc_priors(self) -> dict[str, Any]:
        """Inside a `pm.Model`: one variable for each prior."""
        import pymc as pm

        return {
            p.name: getattr(pm, p.prior.dist)(p.name, **p.prior.arguments, dims=p.dims or None)
            for p in self._parameters
            if p.prior
        }

    def _stacked(self, replicates: Iterable[Mapping[str, Floats]]) -> xr.Dataset:
        """Simulated data as one chain of draws."""
        observed, samples = self.observed(), list(replicates)
        variables = {
            name: (("chain", "draw", *observed[name].dims), [[s[name] for s in samples]])
            for name in samples[0]
        }
        return xr.Dataset(variables, observed.coords).assign_coords(
            chain=[0], draw=range(len(samples))
        )

    def _run(
        self, density: Density | None, progress: bool, effort: Effort, seed: int
    ) -> tuple[xr.Dataset, xr.Dataset]:
        if density is None:
            return nuts.sample_pymc(self.build(), effort, seed, progress)
        values, statistics = nuts.sample(density, effort, seed, progress)
        posterior, extra = self._posterior(density, values)
        coords = {dim: posterior[dim] for dim in ("chain", "draw")}
        return posterior, statistics.assign(extra).assign_coords(coords)

    def _laplace(
        self, density: Density | None, effort: Effort, seed: int
    ) -> tuple[xr.Dataset, xr.Dataset, Diagnostics]:
        if density is None:
            raise InputError(f"{type(self).__name__} has no approximate fit")
        shape = effort.chains, effort.draws, density.layout.size
        values = density.values(np.random.default_rng(seed).standard_normal(shape))
        posterior, statistics = self._posterior(density, values)
        posterior.attrs["approximation"] = "Laplace"
        unchecked = Diagnostics(np.nan, np.nan, np.nan, 0, effort.chains, approximate=True)
        return posterior, statistics, unchecked


def resolve_seed(seed: int | None) -> int:
    """The seed given, or a fresh one that can be recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number, 0 or more; got {seed!r}")
    return int(seed)
