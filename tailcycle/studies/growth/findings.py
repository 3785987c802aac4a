"""Growth at risk as a part of the monthly forecast."""

from dataclasses import replace

import pandas as pd

from tailcycle.data.reading.table import listing
from tailcycle.errors import InputError
from tailcycle.evaluation.firm_record import OURS
from tailcycle.models.growth.model import OUTCOME
from tailcycle.studies.growth.inputs import Predictors
from tailcycle.studies.growth.record import GrowthRecord
from tailcycle.studies.monitor import Published
from tailcycle.studies.study import Fitter, Study

QUANTILES = 0.1, 0.5
_USUAL_MONTHS = 6


def target_in(macro: pd.DataFrame | None, name: str) -> pd.Series:
    if macro is None or name not in macro:
        have = "give --macro" if macro is None else f"it has {listing(macro.columns, 30)}"
        raise InputError(f"--target {name} must be a column of --macro: {have}")
    return macro[name]


def planned(
    index: pd.DataFrame | pd.Series, target: pd.Series, months: int, published: Published | None
) -> GrowthRecord:
    """The horizon is that of the firms, or six months if theirs is one."""
    known = Predictors.of(index, target, None, None)
    horizon = -(-(months if months > 1 else _USUAL_MONTHS) * known.per_year // 12)
    start = published and str(published.history["growth_at_risk"]["period"].min())
    return GrowthRecord(known, [horizon], QUANTILES, start or None)


def add_growth(
    study: Study, record: GrowthRecord, fitter: Fitter, published: Published | None
) -> None:
    """Published forecasts stay as they are, and gain their outcomes."""
    since = published and pd.Period(published.history["growth_at_risk"]["period"].max())
    result = record.run(lambda name, model: fitter(name, model, keep=False), False, since or None)
    if published:
        outcomes = record.known.with_outcomes(record.horizons[0])[OUTCOME].rename(str)
        table = published.continued("growth_at_risk", result.table)
        table[OUTCOME] = table[OUTCOME].fillna(table["period"].map(outcomes))
        result = replace(result, table=table)
    study.history["growth_at_risk"] = result.table
    study.add("growth_at_risk", result.table)
    study.add("growth_scores", result.scores())
    study.add("growth_effects", result.effects())


def growth_in_words(study: Study, name: str) -> str:
    table, scores = study.tables["growth_at_risk"], study.tables["growth_scores"]
    row = table[table["quantile"] == QUANTILES[0]].iloc[-1]
    unit = "quarters" if "Q" in row["period"] else "months"
    text = (
        f"Over the {row['horizon']} {unit} after {row['period']}, {name} falls with a probability"
        f" of {row['p_fall']:.0%}. One time in ten, its growth is below {row['predictive']:.1f}% a"
        " year."
    )
    for ours in scores[scores["model"] == OURS].head(1).itertuples():
        text += (
            f" In {ours.observations} past forecasts, growth was below that quantile"
            f" {ours.breach_rate:.0%} of the time, and the pinball loss was {ours.ratio:.2f} of"
            " that"
            f" from the series' own past (standard error {ours.ratio_se:.2f})."
        )
    return text
