"""From the options of `tailcycle capital` to its model, and to what is asked of that."""

import json
import math
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from tailcycle.cli import options as shared
from tailcycle.cli import reading
from tailcycle.cli.previous import PreviousRun
from tailcycle.cli.run import Run
from tailcycle.cli.side_tables import joined_series, side_table
from tailcycle.data.currency import ledger_currency
from tailcycle.data.readers import read_losses
from tailcycle.data.reading.money_units import MoneyUnit, money_unit
from tailcycle.data.reading.plan import ROLES
from tailcycle.errors import InputError
from tailcycle.files import expanded
from tailcycle.inference.updating import continued_tables, refuse_unused_periods
from tailcycle.models.catalog import load
from tailcycle.models.losses.capital.table import MERGED, firm_name
from tailcycle.models.losses.ledger.design import ALL_FIRMS, Firms
from tailcycle.models.losses.model import LossModel
from tailcycle.money import Money
from tailcycle.notices import quietly
from tailcycle.studies.capital_request import LastYear, Request

_SETTINGS = (
    *("covariates", "series", "counts", "severity", "drift", "start", "end", "firm_effects"),
    *("mix_drift", "threshold", "tail_threshold", "censored_at", "maximum_loss"),
)


def model_and_request(run: Run) -> tuple[LossModel, Request]:
    options = run.options
    last = _last_year(run.previous) if run.previous else None
    tables = {
        "losses": read_losses(options["losses"], **reading.given(options)),
        "macro": joined_series(options["macro"]),
    }
    for name, kind in {"firms": "firms", "external": "losses", "price_index": "series"}.items():
        tables[name] = options[name] and side_table(options[name], kind)
    currency = ledger_currency(options["currency"], tables["losses"])
    if last:
        _refuse_another_currency(last.asked.currency, currency)
        given = tables | {"start": options["start"]}
        tables = {k: v for k, v in continued_tables(last.fit.model, given).items() if k in tables}
    firm = options["firm"]
    opinions = options["experts"] and side_table(options["experts"], "experts")
    if opinions is not None and firm not in (None, ALL_FIRMS) and "+" not in firm:
        opinions["firm"] = opinions["firm"].fillna(firm) if "firm" in opinions else firm
    equations = map(_equation, options["equation"] or ())
    model = LossModel(
        **tables,
        experts=opinions,
        equations=shared.mapping("--equation", equations) or None,
        regimes=_regimes(options["regimes"], options["no_regimes"]),
        priors=options["priors"] and _priors(Path(options["priors"])),
        **{name: options[name] for name in _SETTINGS},
    )
    plan = options["plan"] and side_table(options["plan"], "plan")
    asked = replace(_request(options, model, currency), plan=plan, last_year=last)
    if not last:
        return model, asked
    refuse_unused_periods(last.fit.model, model)
    before = firm_name(last.fit.model, last.asked.firm)
    asked = replace(asked, firm=asked.firm or last.asked.firm)
    try:
        same = firm_name(model, asked.firm) == before
    except InputError as error:
        raise InputError(
            f"the previous run is of {before}, and in this one there is {error}"
        ) from None
    if not same:
        raise InputError(f"the previous run is of another firm: {before}, and not {firm}")
    return model, asked


def _request(options: Mapping[str, Any], model: LossModel, currency: str | None) -> Request:
    """Of this run, or of one whose options were recorded."""
    money, basel = Money.of(currency), {}
    if options["business_indicator"] is not None:
        if not 0 <= (floor := options["loss_threshold"]) < math.inf:
            raise InputError(f"--loss-threshold must be 0 or more; got {floor:g}")
        basel = {
            "business_indicator": money.parse(options["business_indicator"]),
            "buckets": [Money().parse(item) for item in shared.items(options["buckets"])],
            "loss_threshold": floor,
            "use_losses": not options["bic_only"],
        }
    names = "deductible", "limit", "annual_limit", "by", "horizon", "scenario"
    planned = shared.items(options["planned"]) if options.get("planned") else []
    return Request(
        shared.levels(options["level"]),
        _firms(options["firm"], model),
        basel=basel,
        currency=currency,
        covariates=shared.mapping("--planned", map(_planned, planned)) or None,
        equity=options.get("equity") and money.parse(options["equity"]),
        **{name: options[name] for name in names},
    )


def _last_year(previous: PreviousRun) -> LastYear:
    options, chosen = previous.record["options"], previous.record.get("preferred_model")
    if (fit := previous.fit(str(chosen))) is None:
        raise InputError(f"{previous.folder} lacks {chosen}.nc, the fit that gave its capital")
    currency = quietly(ledger_currency, options["currency"], fit.model.settings.losses)
    asked = _request(options, fit.model, currency)
    asked = replace(asked, firm=asked.firm or firm_name(fit.model, None))
    if options.get("plan"):  # as it was used, since its file may have changed since
        asked = replace(asked, plan=previous.table("plan").filter(ROLES))
    rows = previous.table("capital").query("model == @chosen and segment == 'total'")
    row = rows.query("regime == 'forecast'").nlargest(1, "level").iloc[0]
    return LastYear(fit, asked, (row["predictive"], row["predictive_se"]))


def _refuse_another_currency(before: str | None, now: str | None) -> None:
    if before and now:
        old, new = (Money.of(text) for text in (before, now))
        first, second = (money_unit(x.currency) or MoneyUnit(x.currency, 0) for x in (old, new))
        if old.unit != new.unit or not first.same_currency(second):
            raise InputError(
                f"the previous run is in {before}, and this one in {now}. A bridge needs one"
                " currency and unit"
            )


def _firms(text: str | None, model: LossModel) -> Firms:
    """Firms that merge are joined by a plus sign, which may also be part of one name."""
    known = {name.casefold() for name in model.coords["firm"]}
    if text is None or text.strip().casefold() in known or MERGED.strip() not in text:
        return text
    return [name.strip() for name in text.split(MERGED.strip())]


def _regimes(file: str | None, none: bool) -> Any:
    if file and none:
        raise InputError("give --regimes or --no-regimes, not both")
    if file:
        return load(file) if Path(file).suffix.lower() == ".nc" else Path(file)
    return not none


def _equation(text: str) -> tuple[str, str]:
    name, equals, terms = text.partition("=")
    if not equals:
        raise InputError(f"--equation takes NAME=LIST, as in zero=assets; got {text!r}")
    return name.strip(), terms


def _planned(text: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--planned takes NAME=VALUE, as in assets=500; got {text!r}")
    return name, shared.to_number("--planned", value)


def _priors(given: Path) -> Any:
    """A file of JSON or TOML, or the JSON itself."""
    try:
        text = str(given)
        text = text if text.startswith("{") else expanded(given).read_text(encoding="utf-8-sig")
        return tomllib.loads(text) if given.suffix.lower() == ".toml" else json.loads(text)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--priors {given}: {getattr(error, 'strerror', None) or error}. It takes a file of"
            ' JSON or TOML, such as {"tail_weight": {"sigma": 0.3}}'
        ) from None
