"""The one way to fit a model: by its kernels if it is a stock one, and else through PyMC."""

import copy
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.errors import ConvergenceWarning, InputError, TailcycleWarning, wrong_kind
from tailcycle.inference import nuts
from tailcycle.inference.density import Density
from tailcycle.inference.diagnostics import MIN_CHAINS, Diagnostics
from tailcycle.inference.fit import Fit
from tailcycle.inference.nuts import Effort
from tailcycle.inference.plain_fit import PlainFit
from tailcycle.inference.sampling import sample_to_convergence
from tailcycle.inference.specification import Specification, alone
from tailcycle.notices import warn
from tailcycle.progress import note, quiet

if TYPE_CHECKING:
    import pymc as pm

type Report = Callable[[Floats], tuple[xr.Dataset, xr.Dataset]]
"""From flat values (chain, draw, entry) to the reported variables, and any extra statistics."""


class Model[F: Fit[Any]](Specification):
    """A model of given data. It never changes: `fit` returns a separate result.

    A subclass needs only `build`. Its fit is checked for convergence, has `parameters`,
    `log_likelihood`, `posterior_predictive` and `predictive_check`, can be compared, and can be
    saved. A subclass of a stock model that adds to its `build` keeps every result of that model.

    Args:
        **arguments: Kept in `arguments`, for `replace`.

    Example:
        ```python
        class Mean(tc.Model):
            def build(self):
                with pm.Model() as model:
                    pm.Normal("y", pm.Normal("mu"), 1, observed=self.arguments["values"])
                return model


        print(Mean(values=[1.0, 2.0, 3.0]))
        ```
    """

    _fit_class: Any = PlainFit
    _effort = Effort(chains=4, tune=400, draws=1000, target_accept=0.8)

    @partial(checked, leave=("draws", "tune", "chains"))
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
        pymc_model: "pm.Model | None" = None,
    ) -> F:
        """Sample the posterior with nutpie, and check convergence.

        Left to itself, a run that fails the check is extended, or repeated with a smaller step,
        up to six tries. A fit that did not converge is still returned, with a `ConvergenceWarning`.

        Args:
            seed: By default a fresh one, which is kept in `fit.seed`.
            draws: For each chain. Giving it asks for exactly one run.
            tune: Tuning steps for each chain.
            chains: The convergence check needs four.
            target_accept: Nearer 1, the steps are smaller and diverge less.
            approximate: A quick Laplace approximation instead, marked as such in every output.
            progress: Whether to show a progress bar.
            pymc_model: The result of `build()`, with variables of your own added. It is sampled in
                place of the stock model, which takes longer.

        Example:
            ```python
            fit = tc.GPDTail(returns).fit(seed=1, approximate=True)
            ```
        """
        chosen = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        effort = self._effort._replace(**{k: v for k, v in chosen.items() if v is not None})  # type: ignore[arg-type]
        if draws is not None:
            effort = effort._replace(thin=1)
        if draws is not None or target_accept is not None or chains < MIN_CHAINS:
            effort = effort._replace(maxdepth=nuts.DEEPEST)  # the guess may not get a second try
        if not all(isinstance(n, int | np.integer) for n in (effort.draws, effort.tune, chains)):
            raise InputError("draws, tune and chains must be whole numbers, such as 1000")
        if min(effort.draws, effort.tune) < 10 or chains < 1 or not 0 < effort.target_accept < 1:
            raise InputError(
                "draws and tune must be at least 10, chains at least 1, and target_accept below 1"
            )
        seed, started = resolve_seed(seed), time.perf_counter()
        model = self if pymc_model is None else self._extended(pymc_model)
        # The matrices here are small: BLAS threads would only take cores from the chains.
        with threadpool_limits(1, user_api="blas"):
            if density := None if model.custom else model._density():
                report: Report = partial(model._posterior, density)
            else:
                density, report = alone(partial(model._from_pymc, approximate))
                effort = _for_any_density(effort, tune)
            if approximate:
                posterior, statistics, diagnostics = _laplace(density, report, effort, seed)
            else:
                run = partial(_run, density, report, progress)
                posterior, statistics, diagnostics = sample_to_convergence(
                    run, effort, seed, insist=draws is None, say=note if progress else quiet
                )
        groups = {"posterior": posterior, "sample_stats": statistics} | model._data_groups()
        idata = xr.DataTree.from_dict(groups)
        fit = model._fit_class(model, idata, diagnostics, seed, time.perf_counter() - started)
        if fit.unreliable:
            category = TailcycleWarning if approximate else ConvergenceWarning
            warn(fit.unreliable, category)
        for caveat in model.caveats(posterior):
            warn(caveat)
        return fit

    def prior_predictive(self, draws: int = 100, *, seed: int | None = None) -> xr.DataTree:
        """Draws of the parameters from their priors, and of the data given those.

        Args:
            draws: How many.
            seed: By default a fresh one.

        Example:
            ```python
            gpd.model.prior_predictive(20, seed=1)["prior_predictive"]
            ```
        """
        if self.custom:
            import pymc as pm

            return pm.sample_prior_predictive(draws, self._pymc_model(), random_seed=seed)
        rng = np.random.default_rng(seed)
        prior = self._draw_prior(draws, rng)
        samples = (self._simulate(prior.isel(chain=0, draw=i), rng) for i in range(draws))
        groups = {"prior": prior, "prior_predictive": self._stacked(samples)}
        return xr.DataTree.from_dict(groups | {"observed_data": self.observed()})

    def replicate(self, rng: np.random.Generator) -> tuple[xr.Dataset, Self]:
        """One draw from the priors, and the same model on data simulated from it.

        Args:
            rng: The source of both.
        """
        if self.custom:
            raise InputError("data can be replicated only from a stock model, not from your own")
        prior = self._draw_prior(1, rng)
        return prior, self._replicate(prior.isel(chain=0, draw=0), rng)

    # ---- What a stock model supplies ----

    def _density(self) -> Density | None:
        """The compiled posterior, centred on its mode, if every term has a kernel."""
        return None

    def _posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        """The `Report` of `_density`."""
        return self._label(self._layout.split(values)), xr.Dataset()

    def _naming(self, p: Mapping[str, Any], used: set[str]) -> Any:
        """A log density that gives hidden states their names while they are sampled, if that is
        needed because a user's terms have `used` variables that depend on those names."""
        return None

    def _relabelled(self, posterior: xr.Dataset) -> xr.Dataset:
        """Draws from `build()`, with the states named that were sampled without names."""
        return posterior

    def _data_groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups of data. PyMC takes a `pm.Data` that is not in them to have changed."""
        return self._pymc_groups() if self._plain() else {"observed_data": self.observed()}

    # ---- A user's PyMC model ----

    def _extended(self, pymc_model: "pm.Model") -> Self:
        from tailcycle.inference.extension import Extension

        twin = copy.copy(self)
        twin._extension = Extension(pymc_model, alone(self.build))
        return twin

    def _from_pymc(self, approximate: bool) -> tuple[Density, Report]:
        from tailcycle.inference import extension
        from tailcycle.inference.compiled_pymc import CompiledModel

        built = self._pymc_model()
        stock = self._stock().build(self) if self.custom else built  # None under a plain `Model`
        named = extension.with_naming(built, stock, self._naming)
        compiled = CompiledModel(named or built, stock, approximate)
        origin = extension.compare_with_stock(named or built, stock, compiled.typical())
        if isinstance(self._extension, extension.Extension):
            self._extension.changed = origin.changed

        def report(values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
            draws = compiled.draws(values).assign_attrs(origin.attributes())
            return draws if named else self._relabelled(draws), xr.Dataset()

        return compiled.density, report


def _for_any_density(effort: Effort, tune: int | None) -> Effort:
    """Without what relies on a posterior close to the standard normal."""
    tune = tune or max(effort.tune, Model._effort.tune)
    return Effort(effort.chains, tune, effort.draws * effort.thin, effort.target_accept)


def _run(
    density: Density, report: Report, progress: bool, effort: Effort, seed: int
) -> tuple[xr.Dataset, xr.Dataset]:
    values, statistics = nuts.sample(density, effort, seed, progress)
    posterior, extra = report(values)
    coords = {dim: posterior[dim] for dim in ("chain", "draw")}
    return posterior, statistics.assign(extra).assign_coords(coords)


def _laplace(
    density: Density, report: Report, effort: Effort, seed: int
) -> tuple[xr.Dataset, xr.Dataset, Diagnostics]:
    shape = effort.chains, effort.draws, density.layout.size
    posterior, statistics = report(
        density.values(np.random.default_rng(seed).standard_normal(shape))
    )
    posterior.attrs["approximation"] = "Laplace"
    unchecked = Diagnostics(np.nan, np.nan, np.nan, 0, effort.chains, approximate=True)
    return posterior, statistics, unchecked


def model_of(source: Model[Any] | Fit[Any]) -> Model[Any]:
    """A model, given it or a fit of it."""
    model = source.model if isinstance(source, Fit) else source
    if not isinstance(model, Model):
        raise wrong_kind(source, "a model, or a fit of one")
    return model


def resolve_seed(seed: int | None) -> int:
    """The seed given, or a fresh one that can be recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number, 0 or more; got {seed!r}")
    return int(seed)
