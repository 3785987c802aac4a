"""Whether a bank's capital is right and narrow when it is fitted among other banks, or with their
public losses: tables in docs/reference/validation.md.

Run: python -m validation.peers FOLDER [LINE ...]

FOLDER keeps each finished fit's figures, so that a study can be stopped and taken up again.
"""

import json
import sys
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tailcycle as tc
from validation.banks import BIASES, Bank, population, published
from validation.study import each, hold, without_further_draws
from validation.truths import LAWS

LEVEL = 0.999
# Earlier populations were seen while the model, and its warning of an unlike bank, were designed.
FIRST_SEED, _FIRST_UNLIKE = 2000, 2002
_MEMBERS, _OTHERS, _PUBLIC = 15, 40, 600
# A consortium with faint regimes takes many minutes to pass the convergence check, so each has one
# run of this length. Such runs do not pass it, so the study misses its limit on convergence.
_CONSORTIUM_DRAWS = 400
# For each law: the populations, and how many of the banks in each are judged.
LINES = {
    "alone": (5, 2),
    "consortium": (5, 2),
    "public": (5, 2),
    "alike": (1, 5),
    "alike, as one": (1, 5),
    "unlike": (2, 3),
}
_ONE_BANK = "alone", "public"


def models(line: str, law: str, seed: int) -> Iterator[tuple[Any, dict[Bank, str]]]:
    """The models of one population, each with the banks that are judged by it and their kinds.
    Lines that have the same populations judge the same banks, on the same ledgers."""
    rng, judged = np.random.default_rng([seed, zlib.crc32(law.encode())]), LINES[line][1]
    threshold = 1e4 * (1 + seed % 2)  # at the lower, a large bank's smallest losses lie well above
    banks = population(LAWS[law], _OTHERS + 1, threshold, rng, float("alike" not in line))
    if "unlike" in line:
        odd = {"scale": 1.5, "spread": 1.25} if seed % 2 else {"scale": -1.0, "tail": 1.6}
        banks[0] = banks[0]._replace(**{"spread": 1.0, "tail": 1.0} | odd)
    ledgers = [bank.ledger(rng) for bank in banks]
    if line in _ONE_BANK:
        for i in range(judged):
            variant, options = "", {}
            if "public" in line:
                variant = list(BIASES)[(seed * judged + i + len(law)) % len(BIASES)]
                options["external"] = published(pd.concat(ledgers), variant, _PUBLIC, rng)
            yield tc.LossModel(ledgers[i], threshold=threshold, **options), {banks[i]: variant}
    else:
        options = {"firm_effects": False} if "as one" in line else {}
        ledger = pd.concat(ledgers[:_MEMBERS], ignore_index=True)
        kinds = dict.fromkeys(banks[:judged], "its peers" if line == "unlike" else "")
        if line == "unlike":
            kinds[banks[0]] = "larger" if seed % 2 else "heavier in the tail"
        yield tc.LossModel(ledger, threshold=threshold, **options), kinds


def judged(fit: Any, bank: Bank) -> dict[str, Any]:
    """The score is the interval's width, plus 20 times any miss, on the log of capital."""
    with (
        warnings.catch_warnings(record=True, action="always") as said,
        without_further_draws(),
    ):
        row = fit.capital(LEVEL, firm=bank.name, draws=400).iloc[-1]
    ends = row[["lower", "median", "upper"]].to_numpy(float)
    lower, median, upper = np.log(ends / bank.capital(LEVEL))
    return {
        "covered": bool(lower < 0 < upper),
        "score": upper - lower + 20 * (max(lower, 0) + max(-upper, 0)),
        "width": upper - lower,
        "error": median,
        "breach": bank.breach(row["predictive"]),
        "flagged": any("unlike" in str(one.message) for one in said),
        "converged": bool(fit.diagnostics.converged),
        "seconds": fit.seconds,
    }


def trial(folder: Path, line: str, number: int) -> list[dict[str, Any]]:
    first = _FIRST_UNLIKE if line == "unlike" else FIRST_SEED
    seed, law = first + number // len(LAWS), list(LAWS)[number % len(LAWS)]
    file = folder / f"{line} {law} {seed}.json"
    if not file.exists():
        draws = None if line in _ONE_BANK else _CONSORTIUM_DRAWS
        rows = [
            {"law": law, "variant": variant} | judged(fit, bank)
            for model, banks in models(line, law, seed)
            for fit in [model.fit(seed=seed, draws=draws, progress=False)]
            for bank, variant in banks.items()
        ]
        file.write_text(json.dumps(rows), encoding="utf-8")
    return json.loads(file.read_text(encoding="utf-8"))


def show(name: str, trials: pd.DataFrame) -> None:
    cells = (
        f"{trials['covered'].sum()} of {len(trials)}",
        f"{trials['score'].mean():.2f}",
        f"{np.exp(trials['width'].median()):.1f}",
        f"{np.exp(trials['error'].median()):.2f}",
        f"{1000 * trials['breach'].mean():.2f}",
        str(trials["flagged"].sum()),
        str(trials["converged"].sum()),
    )
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def limits(found: dict[str, pd.DataFrame]) -> Iterator[tuple[str, Any]]:
    for line, table in found.items():
        kind, covered = line.split(",")[0], table["covered"]
        yield f"{line}: 19 in 20 converge", table["converged"].mean() >= 0.95
        if kind == "unlike":
            odd, flagged = table["variant"] != "its peers", table["flagged"]
            yield f"{line}: 85% are covered or flagged", (covered | flagged)[odd].mean() >= 0.85
            yield f"{line}: few of its peers are flagged", flagged[~odd].mean() <= 0.2
        elif kind != "alone" and "as one" not in line:
            yield f"{line}: 85% are covered", covered.mean() >= 0.85
        if most := {"consortium": 0.75, "public": 0.7}.get(kind):
            yield f"{line}: 60% for each law", covered.groupby(table["law"]).mean().min() >= 0.6
            yield f"{line}: breached about once in 1,000", 0.5 < 1000 * table["breach"].mean() < 2
            if (alone := found.get(line.replace(kind, "alone"))) is not None:
                ratio = table["score"].mean() / alone["score"].mean()
                yield f"{line}: the score is at most {most} of that alone", ratio <= most


def main(folder: str, *lines: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    found = {}
    for line in lines or LINES:
        trials = each(partial(trial, Path(folder), line), range(LINES[line][0] * len(LAWS)))
        table = found[line] = pd.DataFrame([row for rows in trials for row in rows])
        show(line, table)
        for column in ("law", "variant"):
            for name, part in table[table[column] != ""].groupby(column, sort=False):
                show(f"{line}: {name}", part)
    hold(dict(limits(found)))


if __name__ == "__main__":
    main(*sys.argv[1:])
