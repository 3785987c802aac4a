"""A figure that cannot be true is withheld. A law of losses with a faulty formula gives some."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import tailcycle as tc
from tests.helpers import made_up_fit
from tests.kinds.ledgers import MONTHS, poisson_ledger, said


class WrongMean(tc.SeverityLaw):
    """A lognormal whose formula for the mean beyond an amount is NaN at infinity."""

    def log_survival(self, y, mu, p, xp):
        return xp.log_ndtr(mu - y)

    def log_density(self, y, mu, p, xp):
        return -((y - mu) ** 2) / 2 - np.log(2 * np.pi) / 2

    def partial_moments(self, y, mu, p):
        beyond = np.exp(mu + 0.5) * special.ndtr(mu - y + 1)
        return special.ndtr(mu - y), np.where(np.isinf(y), np.nan, beyond)


@pytest.fixture(scope="module")
def fit():
    losses = poisson_ledger(np.random.default_rng(0), 2).query("amount >= 1")
    macro = pd.DataFrame({"jobless": np.sin(np.arange(len(MONTHS)))}, MONTHS)
    settings = {"threshold": 1, "regimes": False, "drift": False, "counts": "poisson"}
    model = tc.LossModel(losses, macro=macro, severity=WrongMean(), **settings)
    draws = model.prior_predictive(10, seed=0)["prior"].to_dataset()
    for name, variable in draws.data_vars.items():
        variable.values[:] = name in ("location", "count_level")
    return made_up_fit(model, draws)


def test_a_shortfall_that_is_no_number_is_withheld_from_every_result(fit):
    for call, arguments in ((fit.capital, ()), (fit.stress, ({"jobless": 1}, 3))):
        table, warnings = said(call, *arguments, level=0.99, draws=10)
        assert table["shortfall"].isna().all()
        assert (table["median"] > 0).all()
        assert "values of shortfall are withheld: they came out not a finite" in warnings
    draws, warnings = said(fit.expected_shortfall, 0.99)
    assert draws.isnull().all()
    assert "withheld" in warnings
