"""A user's model keeps its coordinates through a file, whatever their type."""

import datetime
import enum

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import tailcycle as tc

COORDINATES = {
    "month": pd.period_range("2020-01", periods=3, freq="M"),
    "fiscal_quarter": pd.period_range("2020Q1", periods=3, freq="Q-JUN"),
    "band": pd.interval_range(0.5, periods=3, closed="left"),
    "span": pd.interval_range(pd.Timestamp("2020", tz="UTC"), periods=3),
    "bin": pd.CategoricalIndex(pd.cut([1, 5, 9], 3)),
    "rating": pd.CategoricalIndex(["B", "AA", "A"], ["B", "A", "AA", "AAA"], ordered=True),
    "oslo": pd.date_range("2020-03-28", periods=3, tz="Europe/Oslo"),
    "offset": pd.date_range("2020-03-28T10:00+05:30", periods=3),
    "day": pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
}


class Levels(tc.Model):
    def build(self):
        with pm.Model(coords=COORDINATES) as model:
            level = pm.Normal("level", dims="month")
            for dim in COORDINATES:
                pm.Deterministic(f"by_{dim}", 2 * level, dims=dim)
            pm.Normal("y", level, 1, observed=[0.0, 1.0, 2.0], dims="month")
        return model


@pytest.fixture(scope="module")
def fit():
    return Levels().fit(seed=0, draws=20, tune=20, progress=False)


def test_the_coordinates_of_a_model_come_back(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = tc.load(tmp_path / "fit.nc")
    for dim, labels in COORDINATES.items():
        assert list(map(repr, loaded.posterior.indexes[dim])) == list(map(repr, labels))
    assert list(loaded.idata["observed_data"].indexes["month"]) == list(COORDINATES["month"])
    month = COORDINATES["month"][1]
    np.testing.assert_array_equal(*(x.posterior["level"].sel(month=month) for x in (fit, loaded)))
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())


def test_an_index_keeps_its_type_and_an_unknown_label_is_named(fit, tmp_path):
    odd = list(enum.Enum("Desk", "rates credit"))
    fit.idata["extra"] = fit.posterior[[]].assign_coords(COORDINATES | {"desk": odd})
    with pytest.warns(tc.TailcycleWarning, match="desk is saved as text"):
        fit.save(tmp_path / "fit.nc")
    del fit.idata["extra"]
    indexes = tc.load(tmp_path / "fit.nc").idata["extra"].indexes
    for dim, labels in COORDINATES.items():
        assert (indexes[dim].dtype, list(indexes[dim])) == (labels.dtype, list(labels))
