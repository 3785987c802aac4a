"""What a whole analysis gives back, and the wording that its findings share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import pandas as pd

from tailcycle.data.reading.table import listing
from tailcycle.errors import TailcycleWarning
from tailcycle.inference.fit import Fit
from tailcycle.inference.model import Model
from tailcycle.inference.priors import Prior
from tailcycle.inference.sensitivity import SENSITIVE
from tailcycle.money import Money
from tailcycle.notices import diverted, warn


class Fitter(Protocol):
    """Fits a model under a name. The command line's also saves it, if it is to `keep`, or reuses an
    earlier fit."""

    def __call__(self, name: str, model: Model[Any], keep: bool = True) -> Any: ...


class Runner(Protocol):
    """What a long study asks of the command that runs it."""

    progress: bool

    def fit(self, name: str, model: Model[Any], keep: bool = True) -> Any:
        """A `Fitter`. It waits for a fit of this name that was started earlier."""

    def start(self, name: str, model: Model[Any], like: Any = None) -> None:
        """Fit in the background, from what the sampler learnt on any fit that this will be
        `like`."""

    def result(self, name: str) -> Any:
        """Wait for a fit that was started."""

    def announce(self, study: "Study") -> None:
        """Give the user the headline of a study that is not finished."""


class Headline(NamedTuple):
    """The one figure that a reader came for."""

    figure: str
    meaning: str
    sureness: str


@dataclass
class Study:
    """`findings` are sentences, the headline first. `failures` are what can make that headline
    wrong, and stand right after it. `notes` are the warnings that go with one table. `facts` are
    for machines, and `history` has the tables from which a later run goes on."""

    kind: str
    fits: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    recessions: pd.Series | None = None
    headline: Headline | None = None
    money: Money = field(default_factory=Money)
    notes: dict[str, list[str]] = field(default_factory=dict)
    history: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add(self, name: str, table: pd.DataFrame, **labels: Any) -> None:
        """Append rows to a table, with columns that say whose they are."""
        leading = [
            column
            for column in ("period", "group", "firm", "segment")
            if column in table or column in labels
        ]
        table = table.assign(**labels)
        table = table[list(dict.fromkeys([*leading, *labels, *table.columns]))]
        table = pd.concat([self.tables.get(name), table], ignore_index=True)
        if "converged" in table:  # only the rows of a fit that did not converge have a value
            table["converged"] = table["converged"].ne(False)
        self.tables[name] = table

    @property
    def answer(self) -> list[str]:
        return [*self.findings[:1], *self.failures, *self.findings[1:]]

    def fail(self, message: str) -> None:
        if message not in self.failures:
            self.failures.append(message)
        warn(message)

    @contextmanager
    def noting(self, name: str) -> Iterator[None]:
        """Keep the block's warnings with a table too, except the study's own failures."""
        caught: list[TailcycleWarning] = []
        with diverted(caught.append):
            yield
        for one in caught:
            warn(str(one), type(one))
        said = (str(one) for one in caught if type(one) is TailcycleWarning)
        self.notes[name] = [text for text in dict.fromkeys(said) if text not in self.failures]

    def check(
        self, name: str, fit: Fit[Any], levels: Sequence[float] = (0.99,), aside: bool = False
    ) -> None:
        """Add a fit's predictive check and prior sensitivity, and say what they found. A fit that
        is `aside` does not give the headline."""
        checks = fit.checks(levels)
        self.add("predictive_check", checks.table, fit=name)
        for doubt in fit.model.doubts:
            self.fail(doubt)
        for message, matters in checks.failures.items():
            if matters:
                self.fail(f"The headline is from another fit, but {message}" if aside else message)
            else:
                warn(message)
        if fit.diagnostics.approximate or not fit.model.priors:
            return  # reweighting needs priors, and draws from the posterior itself
        sensitivity = fit.prior_sensitivity()
        self.add("prior_sensitivity", sensitivity, fit=name)
        sensitive = sensitivity[sensitivity["prior"] >= SENSITIVE]
        for row in sensitive[sensitive["headline"]].itertuples():
            message = (
                f"The {row.target} of the {name} fit depends on the priors (sensitivity"
                f" {row.prior:.2f}, against {row.likelihood:.2f} to the data). The one that"
                f" matters most is that of the {row.strongest_prior.replace('_', ' ')}. Try another"
                f" for {row.strongest_prior}, now {Prior(**fit.model.priors[row.strongest_prior])},"
                " in priors= (--priors)."
            )
            warn(message)
        if len(effects := sensitive[~sensitive["headline"]].sort_values("prior", ascending=False)):
            warn(
                f"The size of {len(effects)} of the {(~sensitivity['headline']).sum()} effects in"
                f" the {name} fit depends on the priors, which draw them toward 0:"
                f" {listing(effects['target'], 3)}. See the table of prior sensitivity."
            )


def recessions_in(macro: pd.DataFrame | None) -> pd.Series | None:
    """The column of a macro table that marks recessions, if it has one."""
    names = [] if macro is None else [c for c in macro if str(c).lower() in ("recession", "usrec")]
    return macro[names[0]] if macro is not None and names else None
