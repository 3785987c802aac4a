import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def check_reference(shared):
    """Hold `function(arg, *parameters)` to every row that R computed for a law."""

    def check(law, name, function):
        file = "skew_normal" if law == "two_piece_normal" else law
        table = pd.read_csv(shared / "reference" / "distributions" / f"{file}.csv")
        rows = table[table["fn"] == name]
        parameters = rows.iloc[:, 1:-4].to_numpy(dtype=float).T
        expected = rows["value"].to_numpy()
        found = function(rows["arg"].to_numpy(), *parameters)
        floor = {"logpdf": 1.0, "cdf": 1e-300, "quantile": np.abs(parameters[1])}[name]
        unit = np.where(np.isfinite(expected), np.maximum(floor, np.abs(expected)), 1.0)
        assert len(rows) > 30
        np.testing.assert_allclose(found / unit, expected / unit, rtol=0, atol=1e-9)

    return check
