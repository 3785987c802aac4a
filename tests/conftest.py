import json
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

import tailcycle as tc
from benchmarks.data import simulated_days
from tests.helpers import require

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference numbers and real data, which may not be redistributed."""
    require(SHARED.is_dir(), "the reference numbers and real data in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: json.loads((shared / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def us_returns(shared):
    return tc.read_returns(shared / "data" / "us_financials_monthly.csv.gz")


@pytest.fixture(scope="session")
def panel():
    return tc.simulate_returns(months=36, firms=150)


@pytest.fixture(scope="session")
def ledger():
    return tc.simulate_losses(years=5, firms=4, losses=300)


@pytest.fixture(scope="session")
def daily():
    return simulated_days(1000)


@pytest.fixture(scope="session")
def gpd_fit(panel):
    model = tc.GPDTail(panel.returns, macro=panel.macro, series="credit_spread,oil_price:growth")
    return model.fit(seed=1, progress=False)


@pytest.fixture(scope="session")
def sged_fit(panel):
    model = tc.SGEDReturns(panel.returns, macro=panel.macro, series="credit_spread")
    return model.fit(seed=1, progress=False)


@pytest.fixture(scope="session")
def garch_fit(daily):
    return tc.GJRGarch(daily).fit(seed=1, progress=False)


@pytest.fixture(scope="session")
def regime_fit(ledger):
    return tc.RegimeSwitching(ledger.losses).fit(seed=1, progress=False)


@pytest.fixture(scope="session")
def loss_fit(ledger):
    return tc.LossModel(ledger.losses, firms=ledger.firms, threshold=1).fit(seed=1, progress=False)
