"""The rows of `stability` keep a user's PyMC terms, or say that they cannot."""

import numpy as np
import pymc as pm
import pytest

import tailcycle as tc
from tests.kinds.ledgers import QUICK, poisson_ledger, said

pytestmark = pytest.mark.slow  # PyTensor compiles the model

LOSSES = poisson_ledger(np.random.default_rng(0), 2, mu=2, sigma=1.3).query("amount >= 1")
PLAIN = {"regimes": False, "drift": False, "severity": "lognormal", "counts": "poisson"}


class WithOutsideStudy(tc.LossModel):
    def build(self):
        with super().build() as model:
            pm.Normal("study", model["sigma"], 0.02, observed=2.0)
        return model


@pytest.fixture(scope="module")
def fit():
    return WithOutsideStudy(LOSSES, threshold=1, **PLAIN).fit(**QUICK)


def test_a_term_on_the_law_holds_in_every_row_whose_law_has_that_parameter(fit):
    table, warnings = said(fit.stability, 0.99, draws=100)
    capital, rows = fit.capital(0.99, draws=100)["median"].item(), table.set_index("variant")
    stock = tc.LossModel(LOSSES, threshold=1, **PLAIN).fit(**QUICK)
    assert capital > 2 * stock.capital(0.99, draws=100)["median"].item()
    assert rows["median"].iloc[0] == pytest.approx(capital, rel=0.15)
    assert rows.loc["without the largest loss", "median"] == pytest.approx(capital, rel=0.15)
    assert set(rows.index[~rows["keeps_your_terms"]]) == {"weibull", "burr"}
    assert "leave your terms out: weibull; burr" in warnings


def test_a_saved_fit_says_that_its_rows_lack_the_terms(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    table, warnings = said(tc.load(tmp_path / "fit.nc").stability, 0.99, draws=100)
    capital = fit.capital(0.99, draws=100)["median"].item()
    assert table["median"].iloc[0] == pytest.approx(capital, rel=0.02)
    assert not table["keeps_your_terms"].iloc[1:].any()
    assert "no code for your PyMC terms" in warnings
