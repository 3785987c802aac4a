"""The one way to fit a model: by its kernels wherever they serve, and else through PyMC."""

import copy
import itertools
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from tailcycle.arguments import checked
from tailcycle.arrays import Floats
from tailcycle.compiled.kernel import Bound
from tailcycle.errors import ConvergenceWarning, InputError, TailcycleWarning, wrong_kind
from tailcycle.inference import nuts, warm_start
from tailcycle.inference.added_kernel import SumData, with_added
from tailcycle.inference.density import Density
from tailcycle.inference.diagnostics import MIN_CHAINS, Diagnostics
from tailcycle.inference.draws import thinned
from tailcycle.inference.fit import Fit
from tailcycle.inference.nuts import Effort
from tailcycle.inference.plain_fit import PlainFit
from tailcycle.inference.sampling import effort_after, sample_to_convergence
from tailcycle.inference.specification import Specification, outside_any_model
from tailcycle.inference.stretch import Stretch, log_factor
from tailcycle.notices import warn
from tailcycle.progress import note_taker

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

    on_kernels = True
    """False for the model of a fit that had to be sampled from the whole of your PyMC model."""
    _fit_class: Any = PlainFit
    _coordinates: xr.Dataset | None = None  # from `starting_from`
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
            pymc_model: The result of `build()`, with variables of your own added. They are
                compiled alone and added to the kernels. If it changes a stock prior, all of it is
                compiled.

        Example:
            ```python
            fit = tc.GPDTail(returns).fit(seed=1, approximate=True)
            ```
        """
        chosen = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        effort = self._effort._replace(**{k: v for k, v in chosen.items() if v is not None})  # type: ignore[arg-type]
        if draws is not None:
            effort = effort._replace(thin=1)
        if tune is not None:
            effort = effort._replace(warm=False)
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
            density = model._density()
            if model.custom or not density or model._layout.unread:
                sampled = outside_any_model(partial(model._from_pymc, density, approximate))
                model, density, report, observed = sampled
                effort = _for_any_density(effort, tune)
            else:
                report, observed = partial(model._named_posterior, density), xr.Dataset()
            learnt = {}
            if approximate:
                posterior, statistics, diagnostics = _laplace(density, report, effort, seed)
            else:
                sampler = nuts.Sampler(density, progress, self._coordinates)
                run = partial(_run, sampler, report)
                posterior, statistics, diagnostics = sample_to_convergence(
                    run, effort, seed, insist=draws is None, say=note_taker(shown=progress)
                )
                if model.on_kernels and not model.custom and diagnostics.converged:
                    learnt[warm_start.GROUP] = sampler.learnt()
        groups = {"posterior": posterior, "sample_stats": statistics} | model._data_groups()
        if observed:
            groups["observed_data"] = groups["observed_data"].merge(observed)
        idata = xr.DataTree.from_dict(groups | learnt)
        fit = model._fit_class(model, idata, diagnostics, seed, time.perf_counter() - started)
        if fit.unreliable:
            category = TailcycleWarning if approximate else ConvergenceWarning
            warn(fit.unreliable, category)
        for caveat in model.caveats(posterior):
            warn(caveat)
        return fit

    def starting_from(self, fit: Fit[Any]) -> Self:
        """The same model, whose sampler starts with what it learnt on a fit to much the same data.

        Args:
            fit: Its coordinates are taken over, if it converged.
        """
        twin = copy.copy(self)
        if warm_start.GROUP in fit.idata.children:
            twin._coordinates = fit.idata[warm_start.GROUP].to_dataset()
            twin._effort = effort_after(self._effort, fit.idata["sample_stats"].to_dataset())
        return twin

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

    def _stretched_runs(self, fit: F, stretch: Stretch) -> Callable[[int], xr.Dataset | None]:
        """A function that gives about so many new draws of a fit's posterior times `stretch`. It
        gives None if that would need PyMC, or if over one draw in a thousand diverges."""
        with threadpool_limits(1, user_api="blas"):
            if self.custom or not self.on_kernels or (density := self._density()) is None:
                return lambda _: None
        likelihood = self._with_added(density.likelihood, log_factor.bind(stretch))
        earlier = self.starting_from(fit)._coordinates
        sampler = nuts.Sampler(replace(density, likelihood=likelihood), earlier=earlier)
        report, seeds = partial(self._named_posterior, density), itertools.count(fit.seed + 7)
        target = fit.idata["sample_stats"].attrs.get("target_accept", self._effort.target_accept)
        effort = self._effort._replace(
            chains=2, thin=1, target_accept=float(target), maxdepth=nuts.DEEPEST, warm=bool(earlier)
        )

        def run(count: int) -> xr.Dataset | None:
            with threadpool_limits(1, user_api="blas"):
                draws, stats = _run(sampler, report, effort._replace(draws=count // 2), next(seeds))
            return thinned(draws, None) if stats["diverging"].mean() <= 1e-3 else None

        return run

    # ---- What a stock model supplies ----

    def _density(self) -> Density | None:
        """The compiled posterior, centred on its mode, if every term has a kernel."""
        return None

    def _posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        """The `Report` of `_density`."""
        return self._label(self._layout.split(values)), xr.Dataset()

    def _with_added(self, likelihood: Bound, added: Bound) -> Bound:
        """The likelihood of `_density`, plus a log density of `_kernel_values` and what follows
        them in the flat vector."""
        return with_added.bind(SumData(likelihood, added))

    def _kernel_values(self, density: Density, values: Floats) -> Floats:
        """What the kernel has worked out from flat values (..., entry), for added terms to use."""
        return values

    def _stock_values(self, kernel_values: Any) -> dict[str, Any]:
        """The variables of `build()` by name, from one PyTensor vector of `_kernel_values`."""
        shapes, slices = self._layout.shapes, self._layout.slices
        return {name: kernel_values[at].reshape(shapes[name]) for name, at in slices.items()}

    def _naming(self, p: Mapping[str, Any], used: set[str]) -> Any:
        """A log density that gives hidden states their names while they are sampled, if that is
        needed because a user's terms have `used` variables that depend on those names."""
        return None

    def _relabelled(self, posterior: xr.Dataset) -> xr.Dataset:
        """The draws, with the states named that were sampled without names."""
        return posterior

    def _named_posterior(self, density: Density, values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
        posterior, statistics = self._posterior(density, values)
        return self._relabelled(posterior), statistics

    def _data_groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups of data. PyMC takes a `pm.Data` that is not in them to have changed."""
        return self._pymc_groups() if self._plain() else {"observed_data": self.observed()}

    # ---- A user's PyMC model ----

    def _extended(self, pymc_model: "pm.Model") -> Self:
        from tailcycle.inference.extension import Extension

        twin = copy.copy(self)
        twin._extension = Extension(pymc_model, outside_any_model(self.build), self.periods)
        return twin

    def _from_pymc(
        self, kernels: Density | None, approximate: bool
    ) -> tuple[Self, Density, Report, xr.Dataset]:
        """The model as it is sampled, its density and report, and the observations that the user
        added. The stock density on the `kernels` serves unless the user has changed it."""
        from pymc.backends.arviz import to_inference_data

        from tailcycle.inference import extension
        from tailcycle.inference.compiled_pymc import CompiledModel, check_usable

        built = self._pymc_model()
        stock = self._stock().build(self) if self.custom else built  # None under a plain `Model`
        check_usable(built, stock, approximate)
        named = extension.with_naming(built, stock, self._naming)
        points = xr.Dataset() if stock is None or stock is built else self._typical_points(kernels)
        origin = extension.compare_with_stock(named or built, stock, points)
        if isinstance(self._extension, extension.Extension):
            self._extension.changed = origin.changed
        model, observed = self, xr.Dataset()
        if origin.observed:
            tree = to_inference_data(model=built, prior={})
            observed = tree["observed_data"].to_dataset()[list(origin.observed)]

        if kernels and not (origin.changed or self._layout.unread):
            origin = origin._replace(on_kernels=True)
            density, draws = self._on_kernels(kernels, named or built, stock)
        else:
            compiled, model = CompiledModel(named or built, stock, approximate), copy.copy(self)
            model.on_kernels, density = False, compiled.density
            draws = lambda values: (compiled.draws(values), xr.Dataset())  # noqa: E731

        def report(values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
            posterior, statistics = draws(values)
            posterior = posterior.assign_attrs(origin.attributes())
            return posterior if named else self._relabelled(posterior), statistics

        return model, density, report, observed

    def _on_kernels(
        self, kernels: Density, built: "pm.Model", stock: "pm.Model"
    ) -> tuple[Density, Report]:
        from tailcycle.inference.additions import Additions

        if built.named_vars.keys() == stock.named_vars.keys():
            return kernels, partial(self._posterior, kernels)
        size = self._kernel_values(kernels, kernels.mode[None]).size
        added = Additions(built, stock, size, self._stock_values)

        def report(values: Floats) -> tuple[xr.Dataset, xr.Dataset]:
            ours, theirs = (x.copy() for x in np.split(values, [kernels.layout.size], axis=-1))
            own = added.draws(self._kernel_values(kernels, ours), theirs)
            posterior, statistics = self._posterior(kernels, ours)
            return posterior.merge(own, join="override"), statistics

        likelihood = self._with_added(kernels.likelihood, added.log_density)
        return added.joined(kernels, likelihood), report

    def _typical_points(self, kernels: Density | None) -> xr.Dataset:
        """Two ordinary draws of the stock variables: near the mode, if that is known."""
        rng = np.random.default_rng(0)
        if kernels is None:
            return self._draw_prior(2, rng).isel(chain=0)
        steps = rng.normal(0, 0.3, (1, 2, kernels.layout.size))
        return self._posterior(kernels, kernels.values(steps))[0].isel(chain=0)


def _for_any_density(effort: Effort, tune: int | None) -> Effort:
    """Without what relies on a posterior close to the standard normal."""
    tune = tune or max(effort.tune, Model._effort.tune)
    draws = effort.draws * effort.thin
    return Effort(effort.chains, tune, draws, effort.target_accept, pilot=effort.pilot)


def _run(
    sampler: nuts.Sampler, report: Report, effort: Effort, seed: int
) -> tuple[xr.Dataset, xr.Dataset]:
    values, statistics = sampler.run(effort, seed)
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
