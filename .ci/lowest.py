"""A read, a fit, a save and a load, which .ci/run tries at the lowest version of each dependency.

One small command reaches most libraries, and compiles few kernels.
"""

import tempfile
import warnings
from contextlib import chdir

import numpy as np
import pandas as pd

import tailcycle as tc
from tailcycle.cli.main import main

warnings.simplefilter("ignore", tc.TailcycleWarning)
with tempfile.TemporaryDirectory() as folder, chdir(folder):
    table = pd.DataFrame(
        {
            "date": pd.bdate_range("2018-01-01", periods=300),
            "return": np.random.default_rng(0).standard_t(5, 300) / 100,
        }
    )
    table.assign(place="Zürich").to_csv("days.csv", index=False, encoding="cp1252")
    table.to_excel("days.xlsx", index=False)
    table.to_parquet("days.parquet")
    for file in ("days.csv", "days.xlsx", "days.parquet"):
        np.testing.assert_allclose(tc.read_return_series(file, "return"), table["return"])

    try:
        main(["volatility", "days.xlsx", "--errors", "normal", "--draws", "100", "--out", "out"])
    except SystemExit as stop:
        assert stop.code in (0, 3), stop.code  # so few draws need not converge
    saved = tc.load("out/garch.nc").summary(0.99)
    np.testing.assert_allclose(saved["median"], pd.read_csv("out/var.csv")["median"])

import loky  # noqa: E402, F401
import pymc  # noqa: E402, F401
import statsmodels.api  # noqa: E402, F401
