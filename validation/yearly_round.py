"""Whether the bridge names the one thing that changed, and whether the tests of fit reject as often
as they say: tables in docs/reference/validation.md.

Run: python -m validation.yearly_round bridges [LEDGERS], or false_alarms, or power
"""

import sys
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import tailcycle as tc
from tailcycle.data.reading.basel import EVENT_TYPES
from validation.banks import MONTHS
from validation.study import each, hold, most

_FIRST_SEED = 3000
_ASSETS = {"Alder": 100.0, "Birch": 30.0, "Cedar": 300.0, "Elm": 1000.0}
_CHANGES = "own losses", "other losses", "size and economy", "settings"


def _consortium(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Ten years of four banks, whose losses are larger and more frequent with their assets."""
    ledgers = []
    for firm, assets in _ASSETS.items():
        dates = MONTHS.repeat(rng.poisson((assets / 100) ** 0.4, len(MONTHS)))
        amounts = rng.lognormal(3 + 0.5 * np.log(assets) + rng.normal(0, 0.2), 1.2, len(dates))
        ledgers.append(pd.DataFrame({"date": dates, "amount": amounts, "firm": firm}))
    rows = [(firm, year, x) for firm, x in _ASSETS.items() for year in MONTHS.year.unique()]
    firms = pd.DataFrame(rows, columns=["firm", "year", "assets"])
    return pd.concat(ledgers, ignore_index=True), firms


def shares_of_the_move(seed: int) -> list[dict[str, Any]]:
    """An ordinary year passes, in which one thing also changes."""
    losses, firms = _consortium(np.random.default_rng([_FIRST_SEED, seed]))
    last, options = MONTHS[-1].year, {"seed": seed, "progress": False}
    old = tc.LossModel(losses, firms=firms, threshold=1, regimes=False, end=str(last - 1))
    old = old.fit(**options)
    largest = losses.groupby("firm")["amount"].max()
    giants = pd.DataFrame(
        [(MONTHS[-6], x * largest[firm], firm) for firm in _ASSETS for x in (10, 30)],
        columns=["date", "amount", "firm"],
    )
    grown = (firms["firm"] == "Alder") & (firms["year"] == last)
    changes = (
        {"losses": pd.concat([losses, giants.query("firm == 'Alder'")], ignore_index=True)},
        {"losses": pd.concat([losses, giants.query("firm != 'Alder'")], ignore_index=True)},
        {"firms": firms.assign(assets=firms["assets"].mask(grown, 800))},
        {"severity": "lognormal"},
    )
    rows = []
    for step, change in zip(_CHANGES, changes, strict=True):
        new = old.update(end=str(last), **change, **options)
        table = tc.bridge(old, new, firm="Alder", progress=False).set_index("step")
        ends = [fit.capital(0.999, firm="Alder")["predictive"].iloc[-1] for fit in (old, new)]
        rows.append(
            {
                "step": step,
                "move": ends[1] / ends[0] - 1,
                "share": table["change"][step] / (ends[1] - ends[0]),
                "sums": np.isclose(table["change"].sum(), ends[1] - ends[0]),
                "converged": "converged" not in table,
            }
        )
    return rows


def bridges(ledgers: str = "4") -> None:
    found = pd.DataFrame(
        [row for rows in each(shares_of_the_move, range(int(ledgers))) for row in rows]
    )
    limits = {"The steps sum to the whole": found["sums"].all()}
    for step, rows in found.groupby("step", sort=False):
        moves = ", ".join(f"{x:+.0%}" for x in rows["move"])
        shares = ", ".join(f"{x:.0%}" for x in rows["share"])
        print(f"| {step} | {moves} | {shares} | {rows['converged'].sum()} |", flush=True)
        limits[f"{step}: typically four fifths of the move"] = rows["share"].median() >= 0.8
    hold(limits)


_OTHER_LAWS = {
    "Logs that are exponential": lambda rng, size: rng.exponential(size=size) - 1,
    "Twice the spread": lambda rng, size: rng.normal(0, 2, size),
    "Two clusters": lambda rng, size: rng.normal(rng.choice([-0.3, 1.3], size), 0.35),
}
_SMALL, _LARGE = 150, 600  # losses in the odd cell, before the threshold hides a third


def p_values(law: str | None, size: int, seed: int) -> pd.DataFrame:
    """Lognormal losses of four kinds, of which a third lie below the threshold and some are
    censored. The second kind has so many, and any other `law`."""
    rng, cells = np.random.default_rng([_FIRST_SEED, seed, law is not None]), []
    for at, (kind, many) in enumerate(zip(EVENT_TYPES, (600, size, 150, 40), strict=False)):
        noise = _OTHER_LAWS[law](rng, many) if law and at == 1 else rng.normal(size=many)
        amounts = np.exp(1.5 * noise + rng.normal(0.6, 0.3)).clip(max=40)
        dates = MONTHS[rng.integers(len(MONTHS), size=many)]
        cells.append(pd.DataFrame({"date": dates, "amount": amounts, "event_type": kind}))
    ledger, threshold = pd.concat(cells, ignore_index=True), 1.0
    plain = {"regimes": False, "drift": False, "mix_drift": False, "severity": "lognormal"}
    model = tc.LossModel(ledger, threshold=threshold, censored_at=40, **plain)
    table = model.fit(seed=seed, draws=150, tune=150, progress=False).goodness_of_fit("event_type")
    return table.assign(odd=table["segment"] == list(EVENT_TYPES)[1], ledger=seed)


def false_alarms(ledgers: str = "100") -> None:
    right = pd.concat(each(partial(p_values, None, _SMALL), range(int(ledgers))))
    cells, tables = right["p_value"] < 0.05, right.groupby("ledger")["rejected"].any()
    print(f"Cells with a p-value under 0.05: {cells.sum()} of {len(cells)}")
    print(f"Tables that reject any cell: {tables.sum()} of {len(tables)}")
    hold(
        {
            "Cells fail at about 5%": 0.02 * len(cells) <= cells.sum() <= most(len(cells), 0.05),
            "Tables fail at about 5%": tables.sum() <= most(len(tables), 0.05),
        }
    )


def power(ledgers: str = "12") -> None:
    """A small cell has no limit: its row shows what so few losses can tell."""
    limits = {}
    for law, size in product(_OTHER_LAWS, (_SMALL, _LARGE)):
        wrong = pd.concat(each(partial(p_values, law, size), range(int(ledgers))))
        odd, blamed = wrong.query("odd"), wrong.query("not odd")["rejected"]
        print(
            f"| {law} | {odd['losses'].median():.0f} | {odd['rejected'].sum()} of {len(odd)} |"
            f" {blamed.sum()} of {len(blamed)} |",
            flush=True,
        )
        if size == _LARGE:
            limits[f"{law}: found in most ledgers"] = odd["rejected"].mean() > 0.5
    hold(limits)


if __name__ == "__main__":
    {"bridges": bridges, "false_alarms": false_alarms, "power": power}[sys.argv[1]](*sys.argv[2:])  # type: ignore[operator]
