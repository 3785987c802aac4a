"""Any supported form reads back the same, and any damage gives our own error."""

import contextlib
import csv
import gzip
import io
import zipfile

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from tailcycle.data.readers import read_losses, read_returns, read_table
from tailcycle.data.spreadsheet import to_csv
from tailcycle.errors import InputError

pytestmark = pytest.mark.filterwarnings("error", "ignore::tailcycle.errors.TailcycleWarning")
some = settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])

NAMES = ["NA", "A", "007", "Crédit Agricole", "Smith, Jones; Co", 'The "Bank"', "Total", "<script>"]
DAYS = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%b %d, %Y"]
MONTHS = ["%Y-%m", "%Y%m", "%b %Y", "%YM%m"]


@st.composite
def saved(draw, frame, number_format="{!r}"):
    """The bytes of `frame`, in any container and with any text around it."""
    container = draw(st.sampled_from(["text", "text", "gzip", "zip", "xlsx", "parquet"]))
    frame = frame.iloc[draw(st.permutations(range(len(frame))))]
    buffer = io.BytesIO()
    if container == "parquet":
        return frame.to_parquet(index=False)
    if container == "xlsx":
        frame.to_excel(buffer, index=False, startrow=draw(st.integers(0, 2)))
        return buffer.getvalue()
    marks = str.maketrans(",.", draw(st.sampled_from([",.", ".,", " ,"])))
    pad = draw(st.sampled_from(["", " "]))

    def spelled(cell):
        if isinstance(cell, float):
            return "" if pd.isna(cell) else number_format.format(cell).translate(marks)
        return pad + cell + pad

    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    writer.writerows(
        draw(st.sampled_from([[], [["Risk report 2024"]], [["As of", "2024-01"], []]]))
    )
    writer.writerows(map(spelled, row) for row in [frame.columns, *frame.to_numpy()])
    writer.writerows(draw(st.sampled_from([[], [[], ["Source: simulated"]]])))
    data = text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    if container == "zip":
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(zipfile.ZipInfo("table.csv"), data)
        return buffer.getvalue()
    return gzip.compress(data, mtime=0) if container == "gzip" else data


@st.composite
def panels(draw):
    start = pd.Period("1960-01", "M") + draw(st.integers(0, 700))
    months = pd.period_range(start, periods=draw(st.integers(2, 4)))
    firms = sorted(draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=4, unique=True)))
    panel = pd.MultiIndex.from_product([months, firms], names=["month", "firm"]).to_frame(False)
    points = draw(st.lists(st.integers(-9000, 9000), min_size=len(panel), max_size=len(panel)))
    panel["return"] = [point / 10_000 for point in points]
    shown = panel.assign(month=panel["month"].dt.strftime(draw(st.sampled_from(DAYS + MONTHS))))
    layout = draw(st.sampled_from(["long", "long", "down", "across"]))
    if layout == "long":
        shown.columns = draw(st.sampled_from([list(panel), ["Date", "TICKER", "Ret"]]))
        shown = shown[draw(st.permutations(list(shown)))]
    else:
        index, columns = ("month", "firm") if layout == "down" else ("firm", "month")
        shown = shown.pivot(index=index, columns=columns, values="return").reset_index()
    return panel, draw(saved(shown, draw(st.sampled_from(["{!r}", "{:.2%}", "{:.4e}"]))))


@st.composite
def ledgers(draw):
    day = st.dates(pd.Timestamp("1980").date(), pd.Timestamp("2020").date())
    days = pd.PeriodIndex(["1979-12-20", *draw(st.lists(day, max_size=5, unique=True))], freq="D")
    ledger = pd.DataFrame({"date": days.sort_values()})
    ledger["amount"] = [draw(st.integers(1, 10**12)) / 100 for _ in days]
    ledger["firm"] = [draw(st.sampled_from(NAMES)) for _ in days]
    shown = ledger.assign(date=ledger["date"].dt.strftime(draw(st.sampled_from(DAYS))))
    shown.columns = draw(st.sampled_from([list(ledger), ["Event Date", "Gross Loss", "Bank"]]))
    form = draw(st.sampled_from(["{:.2f}", "{:,.2f}", "${:,.2f}", "{:,.2f} €"]))
    return ledger, draw(saved(shown[draw(st.permutations(list(shown)))], form))


@pytest.mark.slow
@some
@given(panels())
def test_a_panel_reads_back_the_same(tmp_path, case):
    panel, content = case
    (tmp_path / "file").write_bytes(content)
    assert_frame_equal(read_returns(tmp_path / "file"), panel, check_exact=True)


@pytest.mark.slow
@some
@given(ledgers())
def test_a_ledger_reads_back_the_same(tmp_path, case):
    ledger, content = case
    (tmp_path / "file").write_bytes(content)
    losses = read_losses(tmp_path / "file").reset_index(drop=True)
    assert_frame_equal(losses, ledger, check_exact=True)


@pytest.mark.slow
@some
@given(st.data(), st.sampled_from(["series", "firms"]), st.integers(2, 5))
def test_series_and_firms_read_back_the_same(tmp_path, data, kind, size):
    values = [data.draw(st.integers(1, 10**9)) / 100 for _ in range(size)]
    years = [str(2001 + step) for step in range(size)]
    frame = pd.DataFrame({"year": years, "assets": values})
    if kind == "firms":
        frame["firm"] = data.draw(st.sampled_from(NAMES))
    (tmp_path / "file").write_bytes(data.draw(saved(frame, "{:,.2f}")))
    table = read_table(tmp_path / "file", kind).reset_index().astype({"year": str})
    assert_frame_equal(table[list(frame)], frame, check_exact=True)


@pytest.mark.slow
@some
@given(panels() | ledgers(), st.data())
def test_damage_gives_a_table_or_our_own_error(tmp_path, case, data):
    content = bytearray(case[1])
    junk = st.binary(max_size=3) | st.sampled_from([b'"', b",", b"\n", b"\n\n", b"9", b"-"])
    for _ in range(data.draw(st.integers(1, 4))):
        start = len(content) * data.draw(st.integers(0, 1000)) // 1000
        content[start : start + data.draw(st.sampled_from([0, 1, 3, 20, 10**6]))] = data.draw(junk)
    (tmp_path / "file").write_bytes(content)
    for kind in (None, "returns", "series", "losses", "firms"):
        with contextlib.suppress(InputError):
            assert len(read_table(tmp_path / "file", kind))


@pytest.mark.slow
@some
@given(st.text("=+-@'\"1a,;(", min_size=1, max_size=6))
def test_written_labels_stay_text_and_read_back(tmp_path, label):
    panel = pd.DataFrame({"month": ["2008-10"], "firm": [label], "return": [-0.1]})
    text = to_csv(panel)
    _, cell, number = list(csv.reader(io.StringIO(text)))[1]
    assert number == "-0.1"
    assert cell[0] not in "=+-@" or cell[1:].isdigit()
    (tmp_path / "file").write_text(text)
    assert read_returns(tmp_path / "file")["firm"].tolist() == [label]
