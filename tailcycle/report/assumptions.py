"""What a study's results rest on, in words. Only what applies to its models is said."""

from collections.abc import Iterator
from typing import Any

from tailcycle.data.exposure import CATEGORIES
from tailcycle.data.reading.table import listing
from tailcycle.models.losses.capital.request import CAPITAL_DRAWS
from tailcycle.models.losses.fit import STABILITY_DRAWS
from tailcycle.studies.study import Study
from tailcycle.wording import number


def assumptions(study: Study) -> list[str]:
    return list(_KINDS[study.kind]([fit.model for fit in study.fits.values()]))


def _tails(models: list[Any]) -> Iterator[str]:
    yield (
        "In one period, the returns of the firms in a group are independent draws from one"
        " distribution. The VaR is that of a firm picked at random, not of a portfolio."
    )
    yield "Firms that failed must be in the data: a panel of survivors understates the tail."
    if models[0].log_losses:
        yield (
            "Losses are log losses: minus the log of one plus the return. One of 69% is a fall by"
            " half, and they can pass 100%. Ratios and amounts of money are converted back."
        )
    if any(model.arguments.get("likelihood") == "fast" for model in models):
        yield (
            "The fast SGED and SGT likelihood is an approximation. It compresses each period and"
            " rounds the density's cusp."
        )
    if any(model.risk == "residual" for model in models):
        yield "Residuals are taken as data, though they were estimated."
    if models[0].design.names:
        yield (
            "Macro series enter linearly. In a forecast, each is projected once, by an AR(1) of its"
            " level or its change, unless a scenario fixes it."
        )


def _forecast(models: list[Any]) -> Iterator[str]:
    yield (
        "A firm's loss is its own scale times a loss from the month's law. Nothing else about it"
        " is known to the model."
    )
    yield (
        "Next month's shock is like that of one of the past months that the latest refit saw, or"
        " of one since."
    )
    yield (
        "Firms that failed must be in the data: a panel of survivors understates the tail, and"
        " flatters the record."
    )
    yield (
        "Firm columns and macro values count as known at the end of their month. Lag any that are"
        " published later, or revised."
    )
    yield "The index uses the fast SGED likelihood, which is an approximation."


def _volatility(models: list[Any]) -> Iterator[str]:
    yield (
        "Volatility follows a stationary GJR-GARCH, and standardised errors are independent with"
        " one distribution."
    )
    yield "Forecasts beyond one period are simulated, and the noise of that widens their intervals."


def _regimes(models: list[Any]) -> Iterator[str]:
    yield "Regimes follow a Markov chain, and a period without losses says nothing about its level."
    yield "A change in how losses were collected looks just like a change of regime."


def _capital(models: list[Any]) -> Iterator[str]:
    model = models[0]
    yield "This is economic capital. Regulatory capital follows Basel's standardised approach."
    yield (
        "Only losses at or above the collection threshold count, and every one of them was"
        " recorded. A change in collection that is not declared looks like a drift or a regime."
    )
    yield (
        f"Given the regime and the period, losses are independent and {model.severity}. A"
        " quantile far beyond the largest loss rests on that shape."
    )
    if maximum := model.settings.maximum_loss:
        each = maximum.items() if isinstance(maximum, dict) else [("", maximum)]
        amounts = listing(number(amount) + (firm and f" at {firm}") for firm, amount in each)
        yield f"No event costs more than {amounts}, in the ledger's units."
    if "firm_size_sd" in model.priors:
        yield (
            "The firms differ in the size, the spread and the tail of their losses, and this firm"
            " is one of their kind."
        )
    if model.settings.external is not None:
        yield (
            "An external loss is the likelier to be public the larger it is, alike for every firm."
            " Those losses say nothing of how many this firm has, or of when. Of a long list, only"
            " the larger half is used."
        )
    restated = model.settings.price_index is not None
    yield (
        "Any macro series, and the firm's size unless it is planned, stay at their last values."
        " Amounts are"
        f" {'in the prices of the last period' if restated else 'not adjusted for inflation'}."
    )
    if "count_trend" in model.priors:
        yield "The trends in the number and the size of losses go on through next year."
    if model.coords.keys() & set(CATEGORIES) and len(model.coords["firm"]) > 1:
        yield "The firm keeps its own mix of Basel cells, which is pooled toward the other firms'."
    if model.coords.keys() & set(CATEGORIES) and model.settings.moving_mix:
        yield "The share of each business line and event type goes on as it has lately moved."
    if model.chain.learnt:
        yield (
            "In the forecast, regime changes are averaged over the number of recent losses that"
            " drives them, apart from the firm's own total."
        )
    if model.settings.experts is not None:
        yield (
            "Each opinion is independent of the ledger and of the others, and is worth as many"
            " years as it says. One that was formed from this ledger counts its losses twice."
        )
    yield (
        f"Totals use at most {CAPITAL_DRAWS:,} posterior draws, and stress paths {STABILITY_DRAWS}."
    )


_KINDS = {
    "tails": _tails,
    "forecast": _forecast,
    "volatility": _volatility,
    "regimes": _regimes,
    "capital": _capital,
}
