"""The parts of a capital paper that set its figure beside others: the firm's own record, plain
yardsticks, and last year's."""

from collections.abc import Iterator

import pandas as pd

from tailcycle.data.reading.table import count
from tailcycle.inference.updating import changes_in_words
from tailcycle.models.losses.bridge.single_losses import COLUMNS
from tailcycle.models.losses.bridge.states import NOISE, SETTINGS
from tailcycle.models.losses.bridge.steps import Bridge
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.evidence.goodness import FEWEST_TESTED
from tailcycle.models.losses.evidence.yardsticks import (
    BASEL,
    EQUITY,
    PLAIN,
    implausible,
    plain_capital,
    yardstick_table,
)
from tailcycle.models.losses.fit import CapitalFit
from tailcycle.money import Money
from tailcycle.notices import silenced
from tailcycle.studies.capital_request import LastYear
from tailcycle.studies.study import Fitter, Study
from tailcycle.wording import number

_CLEAR = 0.01  # the chance, over all the tests of fit, of a failure beside the headline by luck


def add_evidence(
    study: Study,
    fit: CapitalFit,
    total: CapitalRequest,
    kinds: list[str],
    capital: float,
    equity: float | None,
) -> None:
    """The firm's years, the tests of fit, and the yardsticks."""
    study.add("years", fit.yearly_check(firm=total.firm))
    splits = {"total": [], **{kind: [kind] for kind in kinds}}
    if len(kinds) > 1:
        splits["cell"] = kinds
    with silenced():  # the page says which cells are tested
        for name, by in splits.items():
            study.add("goodness_of_fit", fit.goodness_of_fit(by, firm=total.firm), by=name)
    tests = study.tables["goodness_of_fit"]
    if len(failed := tests[tests["p_value"] * len(tests) < _CLEAR]):
        names = failed["segment"].replace("total", "the firm as a whole").unique()
        study.fail(
            f"The sizes of the losses do not follow the model's law for {'; '.join(names)}. If they"
            " part from it among the largest losses, the capital is in doubt. See the tests of fit,"
            " and try a higher threshold= (--threshold) or another severity= (--severity)."
        )
    basel = (
        study.tables["standardised"]["capital"].iloc[0] if "standardised" in study.tables else None
    )
    amounts = {PLAIN: plain_capital(fit, total), BASEL: basel, EQUITY: equity}
    study.add("yardsticks", fit.marked(yardstick_table(capital, amounts)))
    for doubt in implausible(study.tables["yardsticks"]):
        study.fail(doubt)


def add_bridge(
    study: Study,
    fit: CapitalFit,
    total: CapitalRequest,
    row: pd.Series,
    last: LastYear,
    fitter: Fitter,
) -> None:
    """From the figure that was published last year to that in `row`."""
    with silenced():  # last year's plans were questioned then
        was = last.asked.of_total(last.fit.model)  # type: ignore[arg-type]
    bridge = Bridge(
        last.fit, fit, was, total, lambda name, model: fitter(f"bridge/{name}", model, keep=False)
    )
    table = bridge.table([last.figure, (row["predictive"], row["predictive_se"])])
    movers = table.attrs.pop("losses")
    study.add("bridge", table)
    study.add("bridge_losses", pd.DataFrame(movers, columns=None if movers else COLUMNS))
    study.notes["bridge"] = changes_in_words(last.fit.model, fit.model)


def evidence_in_words(study: Study) -> Iterator[str]:
    years, tests, money = study.tables["years"], study.tables["goodness_of_fit"], study.money
    within = years["total"].between(years["lower"], years["upper"]).sum()
    tested = f"With fewer than {FEWEST_TESTED} losses, the firm has no test of their sizes."
    if len(tests):
        failed = tests["rejected"].astype(bool).sum()
        tested = f"Of {count(len(tests), 'test')} of its losses' sizes, {failed or 'none'} failed."
    yield (
        f"The firm's total lies within the model's 90% interval in {within} of"
        f" {count(len(years), 'year')}. {tested}"
    )
    words = {
        PLAIN: "{times} times the {amount} of a plain model of the firm's own losses",
        BASEL: "{times} times the {amount} that Basel's standardised approach requires",
        EQUITY: "{share} of the equity of {amount}",
    }
    parts = [
        words[row.yardstick].format(
            times=number(row.ratio), share=f"{number(100 * row.ratio)}%", amount=money(row.amount)
        )
        for row in study.tables["yardsticks"].itertuples()
    ]
    if parts:
        yield f"The capital is {'; '.join(parts)}."


def bridge_in_words(table: pd.DataFrame, movers: pd.DataFrame, money: Money) -> str:
    def signed(amount: float) -> str:
        return ("+" if amount >= 0 else "\N{MINUS SIGN}") + money(abs(amount))

    change = table["change"].sum()
    before = table["capital"].iloc[-1] - change
    share = f" ({change / before:+z.0%})".replace("-", "\N{MINUS SIGN}") if before else ""
    text = f"Since the previous run's {money(before)}, it has moved by {signed(change)}{share}: "
    steps = table["step"].mask(table["step"] == SETTINGS, SETTINGS + " (" + table["detail"] + ")")
    text += ", ".join(map("{} {}".format, steps, map(signed, table["change"]))) + "."
    if len(table) > 1:
        reach = table[["least", "most"]].sub(table["change"], axis=0).abs().max(axis=None)
        text += f" Taken in another order, no step would differ by more than {money(reach)}."
    unclear = table["step"][table["change"].abs() < 2 * table["error"]]
    if noisy := [step for step in unclear if step != NOISE]:
        text += f" Simulation error alone could explain the step of {' or of '.join(noisy)}."
    for row in movers.head(1).itertuples():
        whose = {"own": "the firm's own"}.get(row.whose, "another firm's")
        text += (
            f" The single loss that moved it most is {whose}, of {money(row.amount)} in {row.date},"
            f" by {'roughly' if row.rough else 'about'} {signed(row.moved_by)}."
        )
    return text
