"""How far capital moves under other laws, tails and thresholds, or without the largest losses."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tailcycle.arrays import Floats
from tailcycle.data.censoring import censored
from tailcycle.errors import InputError
from tailcycle.evaluation.scores import difference
from tailcycle.inference.draws import arrays, summarise
from tailcycle.inference.user_terms import UserTerms, user_terms
from tailcycle.machine import in_threads
from tailcycle.models.losses.base.fit import LossFit
from tailcycle.models.losses.capital.plan import under_plan
from tailcycle.models.losses.capital.refitting import Refitter, Variant
from tailcycle.models.losses.capital.request import CapitalRequest
from tailcycle.models.losses.capital.table import MERGED, firm_name, forecast_of
from tailcycle.models.losses.capital.year import (
    check_cover,
    coming_losses,
    insured,
    stages_of_next_year,
)
from tailcycle.models.losses.fast.packing import tail_threshold
from tailcycle.models.losses.joint.structure import Structure
from tailcycle.models.losses.ledger.exposure import FEWEST_LOSSES
from tailcycle.models.losses.severity.choice import named_laws
from tailcycle.models.losses.severity.equation import Sizes
from tailcycle.models.losses.severity.free_tail import FreeTail
from tailcycle.models.losses.severity.laws import Lognormal
from tailcycle.models.losses.severity.splice import Spliced
from tailcycle.models.terms.block import Values
from tailcycle.notices import warn
from tailcycle.risk.compound import Compound
from tailcycle.risk.frequency import Frequency
from tailcycle.risk.severity import Severity
from tailcycle.risk.soundness import sound_figures
from tailcycle.wording import number, percent

_FEWEST_DRAWS = 50
_FEWEST_ABOVE = 20  # losses, that a higher threshold must leave

type Source = tuple[Severity, Frequency]


def stability_table(fit: LossFit, asked: CapitalRequest) -> pd.DataFrame:
    """The table of `CapitalFit.stability`."""
    if asked.draws < _FEWEST_DRAWS:
        raise InputError(f"stability needs at least {_FEWEST_DRAWS} draws; got {asked.draws}")
    check_cover(*asked.cover)
    structure, p, seed = fit._structure, arrays(fit.draws(asked.draws)), fit.seed
    assert structure.sizes
    year, stages = forecast_of(fit, asked), stages_of_next_year(structure)
    paths = fit._conditional(p).paths(np.random.default_rng(seed))
    terms = user_terms(fit.model, fit.posterior, [one.name for one in structure.sizes.own])
    refitter = Refitter.of(structure, p, paths, terms)
    priors, firm = fit.model.settings.priors or {}, firm_name(fit.model, asked.firm)
    firms = firm.split(MERGED)

    def keeps_terms(variant: Variant) -> bool:
        return not fit.model.custom or refitter.takes_user_terms(variant.law)

    itself = Variant("none", f"as fitted: {structure.sizes.law}", structure.sizes.law)
    base = structure.sizes, refitter.p
    if fit.diagnostics.approximate and keeps_terms(itself):  # to compare like with like
        base = refitter.refit(itself, priors, firms, seed)
    fitted = refitter.scores(*base)

    def capital(own: Compound) -> dict[str, Floats]:
        each = own.value_at_risk(asked.levels, own.resolution(asked.levels, rough=True))
        return summarise(each[:, 0, 0], asked.interval)

    def sources_under(sizes: Sizes, values: Values) -> list[Source]:
        other = replace(structure, sizes=sizes).planning(asked.planned)
        return coming_losses(other, fit._mix, values, asked.firm, seed, stages)

    def figures(variant: Variant) -> tuple[dict[str, Floats], Any, tuple[float, float]]:
        """The capital, the same before any insurance, and the score with its error."""
        sizes, values = base if variant is itself else refitter.refit(variant, priors, firms, seed)
        sources = sources_under(sizes, values)
        if variant.threshold:
            sources = _as_many_above(variant.threshold, sources, sources_under(*base))
        gross = under_plan(year.with_sources(sources), asked.plan, fit._mix.cells)
        net = insured(gross, *asked.cover)
        score = difference(refitter.scores(sizes, values), fitted, refitter.weights)
        return capital(net), None if net is gross else capital(gross), score

    variants, rows = [itself, *_variants(structure)], []
    for variant, (net, gross, score) in zip(variants, in_threads(figures, variants), strict=True):
        rows.append(
            {"change": variant.change, "variant": variant.name, "level": asked.level}
            | sound_figures(net, f"the stability table's row '{variant.name}'", gross=gross)
            | ({"score": score[0], "score_se": score[1]} if variant.has_all_losses else {})
        )
    table = pd.DataFrame(rows).astype(dict.fromkeys(["median", "lower", "upper"], float))
    table.insert(0, "firm", firm)
    if fit.model.custom:
        table["keeps_your_terms"] = [one is itself or keeps_terms(one) for one in variants]
        if lacking := list(table["variant"][~table["keeps_your_terms"]]):
            warn(_terms_left_out(lacking, terms))
    return fit.marked(table)


def _as_many_above(amount: float, sources: list[Source], fitted: list[Source]) -> list[Source]:
    """A law that was fitted above a higher threshold guesses how many losses lie below it. So the
    counts are scaled to bring as many above it as the `fitted` sources do."""

    def share_above(sizes: Severity) -> Floats:
        edges = np.tile([amount, 1.001 * amount], (len(sizes.mu), 1))
        return np.maximum(
            np.diff(sizes.limited_mean(edges, np.zeros(1)))[..., 0, 0], 1e-12 * amount
        )

    return [
        (sizes, replace(counts, mean=counts.mean * share_above(usual) / share_above(sizes)))
        for (sizes, counts), (usual, _) in zip(sources, fitted, strict=True)
    ]


def _terms_left_out(rows: list[str], terms: UserTerms | None) -> str:
    if terms is None:
        return (
            "A saved fit has no code for your PyMC terms. Every row of the stability table but the"
            " first samples the law of severity again without them, so it also shows what dropping"
            " them does. Fit your model again to keep them."
        )
    return (
        f"Your PyMC terms speak of {', '.join(sorted(terms.parameters))}, which not every law has."
        f" So these rows of the stability table leave your terms out: {'; '.join(rows)}."
    )


def _variants(structure: Structure) -> Iterator[Variant]:
    sizes, losses = structure.sizes, structure.design.data.losses
    assert sizes
    for kind in named_laws().values():
        if type(sizes.law) is not kind:
            yield Variant("law", str(kind()), kind())
    for share in (0.2, 0.05):
        yield Variant("tail", f"free tail from about the top {percent(share)}", FreeTail(share))
    body = sizes.law.body if isinstance(sizes.law, Spliced) else None
    for share in (0.2, 0.1, 0.05) if body else (0.1,):
        limit = float(losses["amount"].quantile(1 - share))
        above = (losses["amount"] > limit) & ~censored(losses)
        if above.sum() >= FEWEST_LOSSES and limit > structure.design.data.highest_threshold:
            yield Variant("tail", f"GPD above {number(limit)}", Spliced(body or Lognormal(), limit))
    for count, name in ((1, "the largest loss"), (3, "the three largest")):
        if len(losses) - count >= FEWEST_LOSSES:
            yield Variant("losses", f"without {name}", sizes.law, count)
    higher = {float(f"{losses['amount'].quantile(share):.2g}") for share in (0.3, 0.6)}
    for amount in sorted(higher):
        within = sizes.threshold < amount < tail_threshold(structure)
        if within and (losses["amount"] >= amount).sum() >= _FEWEST_ABOVE:
            yield Variant(
                "threshold", f"threshold of {number(amount)}", sizes.law, threshold=amount
            )
