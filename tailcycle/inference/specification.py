"""What a model says of itself: its data, its parameters and its PyMC form. Fitting is not here."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from tailcycle.arguments import check_public_methods
from tailcycle.arrays import Floats
from tailcycle.data.macro import Design, macro_design
from tailcycle.data.simulate import SIMULATED, is_simulated
from tailcycle.errors import InputError, TailcycleWarning
from tailcycle.functions import NUMPY, symbolic
from tailcycle.inference.density import Layout
from tailcycle.inference.priors import Parameter, PriorSpec, override
from tailcycle.notices import diverted, warn

if TYPE_CHECKING:
    import pymc as pm

type Derived = dict[str, tuple[tuple[str, ...], Any]]
"""Reported quantities by name, each with its dimensions."""


class Specification(ABC):
    """Its subclass `Model` can be fitted."""

    family: ClassVar[str] = "model"
    """A short name, such as `gpd`, used in tables and file names."""
    # Gives a user's PyMC model, from the stock one on this model's data.
    _extension: "Callable[[pm.Model], pm.Model] | None" = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        check_public_methods(cls)

    def __new__(cls, *_: Any, **__: Any) -> Self:
        model = super().__new__(cls)
        Specification.__init__(model)  # so that a user's subclass need not call it
        return model

    def __init__(self, **arguments: Any) -> None:
        self.arguments = arguments
        """What rebuilds the model: its checked tables and its settings."""
        self.notes: list[str] = []
        """What was dropped, filled in or assumed in setting the model up."""
        self.doubts: list[str] = []
        """Those of the notes that can make the answer wrong."""
        self.coords: dict[str, list[Any]] = {}
        """The labels of each dimension."""
        self.periods = pd.Index(["all"])
        """The periods that the data cover, in order."""
        self.series: Sequence[str] | None = None
        """The macro series that it needs, with their transforms. None is every column."""
        self.sequential = False
        """Whether an observation's density depends on those before it."""
        self.two_step = False
        """Whether the model takes as given something that was read off its observations."""
        self.risk = "total"
        """`residual` if the data are what is left once common factors are taken out."""
        self._parameters: list[Parameter] = []

    @property
    def priors(self) -> dict[str, PriorSpec]:
        """Every prior by name, in the form that `priors=` takes."""
        return {p.name: p.prior.spec() for p in self._parameters if p.prior}

    @property
    def simulated(self) -> bool:
        """Whether the data came from one of tailcycle's simulators."""
        return SIMULATED in self.notes

    @property
    def custom(self) -> bool:
        """Whether its PyMC model is your own, and not the stock one."""
        return self._extension is not None or type(self).build is not self._stock().build

    @abstractmethod
    def build(self) -> "pm.Model":
        """The model in PyMC, with its observed variables and each variable that a fit reports.

        Example:
            ```python
            print(gpd.model.build().observed_RVs)
            ```
        """

    def classical(self) -> Any:
        """The papers' point estimate on the same data."""
        raise self._lacks("classical estimate")

    def describe(self) -> str:
        """The data and the settings, in one line."""
        return ", ".join(f"{v.size:,} values of {k}" for k, v in self.observed().items())

    def observed(self) -> xr.Dataset:
        """What the likelihood explains. Fits can be compared only if this is the same."""
        return self._pymc_groups().get("observed_data", xr.Dataset())

    def replace(self, **changes: Any) -> Self:
        """The model set up again with other arguments. Only notes that are new are warned of.

        Args:
            **changes: Any arguments of its class.
        """
        # A subclass of a stock model may take other arguments, and keeps what it made of them.
        twin, stock = copy.copy(self), self._stock()
        for name in {*vars(twin)} & {*dir(stock)} - {"_extension"}:
            delattr(twin, name)  # what was cached for the old data, or chosen for them
        raised: list[TailcycleWarning] = []
        with diverted(raised.append):
            (type(self) if self._plain() else stock).__init__(twin, **self.arguments | changes)
        for warning in raised:
            if str(warning) not in self.notes:
                warn(str(warning), type(warning))
        return twin

    def before(self, stop: int) -> Self:
        """The model set up afresh on its early periods, knowing nothing of the rest.

        Args:
            stop: The number of periods to keep.
        """
        raise self._lacks("periods to hold out")

    def caveats(self, posterior: xr.Dataset) -> list[str]:
        """Warnings that depend on where the posterior lies.

        Args:
            posterior: The draws of a fit.
        """
        return []

    def classical_likelihood(self) -> tuple[float, int] | None:
        """The maximised log-likelihood and its number of parameters, where there is one."""
        estimate = None if self._plain() else self.classical()
        return None if estimate is None else (estimate.loglik, estimate.n_parameters)

    def nests(self, other: "Specification") -> bool:
        """Whether a likelihood-ratio test against another model is valid.

        Args:
            other: A model whose classical fit may be a special case of this one's.
        """
        return False

    @property
    def identified(self) -> list[str]:
        """The parameters whose prior draws can be ranked in a posterior."""
        return list(self.priors)

    def __repr__(self) -> str:
        width = max(map(len, self.priors), default=0)
        priors = [f"  {p.name:{width}} ~ {p.prior}" for p in self._parameters if p.prior]
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([f"{type(self).__name__}: {self.describe()}", *priors, *notes])

    # ---- What a stock model supplies ----

    def _derived(self, p: Mapping[str, Any], xp: Any) -> Derived:
        """What a fit reports beside the parameters `p`, which are draws or PyMC variables."""
        return {}

    def _unused(self) -> Iterable[str]:
        """Notes that name what was given, could change the answer, and is not used."""
        return ()

    def _draw_prior(self, draws: int, rng: np.random.Generator) -> xr.Dataset:
        """One chain of draws from the prior, with the variables of a posterior."""
        return self._label(self._prior_values(draws, rng))

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> Mapping[str, Floats]:
        """New values for the variables of `observed`, given one draw of the parameters."""
        raise self._lacks("simulator")

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        """The same model, with its priors frozen, on data simulated from one draw."""
        raise self._lacks("simulator")

    # ---- Shared steps ----

    @classmethod
    def _stock(cls) -> Any:
        """The nearest class that is tailcycle's own."""
        return next(c for c in cls.__mro__ if c.__module__.partition(".")[0] == "tailcycle")

    @classmethod
    def _plain(cls) -> bool:
        """Whether it is built on no stock model."""
        return cls._stock().family == Specification.family

    def _pymc_model(self) -> "pm.Model":
        if (built := outside_any_model(self.build)) is None:
            raise InputError(f"{type(self).__name__}.build() must return its pm.Model")
        return built if self._extension is None else self._extension(built)

    def _pymc_groups(self) -> dict[str, xr.Dataset]:
        from pymc.backends.arviz import to_inference_data

        tree = to_inference_data(model=self._pymc_model(), prior={})
        return {k: tree[k].to_dataset() for k in ("observed_data", "constant_data") if k in tree}

    def _lacks(self, what: str) -> InputError:
        return InputError(f"{type(self).__name__} has no {what}")

    def _note(self, message: str) -> None:
        self.notes.append(message)
        warn(message)

    def _macro_design(self, series: Sequence[str] | None) -> Design:
        """These series of `macro`, in the model's periods."""
        self.series = series
        design = macro_design(self.arguments["macro"], series, self.periods)
        for note in design.notes:
            self._note(note)
        return design

    def _doubt(self, message: str) -> None:
        """A note on data that can make the answer wrong. It is shown beside the headline."""
        self.doubts.append(message)
        self._note(message)

    def _declare(
        self, parameters: Sequence[Parameter], coords: Mapping[str, Iterable[Any]]
    ) -> None:
        """End the setting up: fix the parameters, with the user's priors for the defaults."""
        for note in self._unused():
            self._note(note)
        for value in self.arguments.values():  # a reader has warned of these already
            self.notes += getattr(value, "attrs", {}).get("notes", [])
        if any(map(is_simulated, self.arguments.values())):
            self.notes.insert(0, SIMULATED)
        self._parameters = override(parameters, self.arguments.get("priors"))
        self.coords = {dim: list(labels) for dim, labels in coords.items()}
        self._layout = Layout(self._parameters, self.coords)

    def _prior_values(self, draws: int, rng: np.random.Generator) -> dict[str, Floats]:
        return {
            p.name: p.prior.frozen().rvs((1, draws, *self._layout.shapes[p.name]), rng)
            for p in self._parameters
            if p.prior
        }

    def _label(self, draws: Mapping[str, Floats], others: Derived | None = None) -> xr.Dataset:
        """Name the axes of the parameters' (chain, draw, ...) arrays, and add what they imply."""
        dims = {p.name: p.dims for p in self._parameters}
        named = {name: (dims[name], value) for name, value in draws.items()}
        named |= self._derived(draws, NUMPY) | (others or {})
        data = xr.Dataset({k: (("chain", "draw", *dims), v) for k, (dims, v) in named.items()})
        return data.assign_coords(
            {dim: self.coords.get(str(dim), range(size)) for dim, size in data.sizes.items()}
        )

    def _pymc_parameters(self) -> dict[str, Any]:
        """Inside a `pm.Model`: the dimensions, a variable for each prior, and what they imply."""
        import pymc as pm

        pm.modelcontext(None).add_coords({k: v for k, v in self.coords.items() if v})
        p = {
            p.name: getattr(pm, p.prior.dist)(p.name, **p.prior.arguments, dims=p.dims or None)
            for p in self._parameters
            if p.prior
        }
        derived = self._derived(p, symbolic()).items()
        return p | {
            k: pm.Deterministic(k, value, dims=dims or None) for k, (dims, value) in derived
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


check_public_methods(Specification)


def outside_any_model[T](build: Callable[[], T]) -> T:
    """Call `build` outside any `with` block of the user's, whose model would else take it in."""
    from pymc.model.core import MODEL_MANAGER

    contexts, MODEL_MANAGER.active_contexts = MODEL_MANAGER.active_contexts, []
    try:
        return build()
    finally:
        MODEL_MANAGER.active_contexts = contexts
