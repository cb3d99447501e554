"""Each layout is written here from the same prices, and must give the same returns."""

import gzip
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stvol
from stvol.io.reading import batches, source

DAYS = pd.bdate_range("2021-01-04", periods=40)
PRICES = pd.DataFrame(
    (1500 * np.exp(np.random.default_rng(0).normal(0, 0.01, (40, 2)).cumsum(axis=0))).round(2), DAYS, ["AAA", "LOW"]
).rename_axis("date")
RETURNS = 100 * np.log(PRICES).diff().iloc[1:]


def lines(header, row, newest_first=False):
    body = [row(day, a, b) for day, (a, b) in zip(DAYS, PRICES.values, strict=True)]
    return "\n".join([*([header] if header else []), *(body[::-1] if newest_first else body)]) + "\n"


def german(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


def read(tmp_path, content, name="file.csv", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return stvol.read_returns(path, **options)


def check(found, expected=RETURNS):
    np.testing.assert_allclose(found.values, expected.values.reshape(len(expected), -1), atol=1e-9)
    assert found.indexes["time"].tolist() == expected.index.tolist()


WIDE = PRICES.to_csv()
BOTH = {
    "plain": WIDE,
    "newest first": PRICES[::-1].to_csv(),
    "tabs": PRICES.to_csv(sep="\t"),
    "spaces": lines("date   AAA   LOW", lambda d, a, b: f"{d:%Y-%m-%d}   {a}  {b}"),
    "pipes": PRICES.to_csv(sep="|"),
    "declared separator": "sep=;\n" + PRICES.to_csv(sep=";"),
    "bom": b"\xef\xbb\xbf" + WIDE.encode(),
    "utf-16": PRICES.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked": WIDE.encode("utf-16-le"),
    "old mac": WIDE.replace("\n", "\r"),
    "gzip": gzip.compress(WIDE.encode()),
    "german": lines("Datum;AAA;LOW", lambda d, a, b: f"{d:%d.%m.%Y};{german(a)} €;{german(b)}").encode("cp1252"),
    "quoted": lines("Date,AAA,LOW", lambda d, a, b: f'"{d:%b %d, %Y}","${a:,.2f}","{b:,.2f} USD"', True),
    "swiss": lines("Date;AAA;LOW", lambda d, a, b: f"{d:%d-%b-%y};{a:,.2f};{b:,.2f}".replace(",", "'")),
    "day first": PRICES.to_csv(date_format="%d/%m/%Y"),
    "month first": PRICES.to_csv(date_format="%m/%d/%y"),
    "compact": PRICES.to_csv(date_format="%Y%m%d"),
    "weekday": PRICES.to_csv(date_format="%A, %B %d, %Y"),
    "spanish": PRICES.to_csv(date_format="%d %b %Y").replace("Jan", "ene."),
    "zone": PRICES.tz_localize("Asia/Tokyo").to_csv(),
    "epoch": lines("timestamp,AAA,LOW", lambda d, a, b: f"{int(d.timestamp())},{a},{b}"),
    "serial": lines("Date,AAA,LOW", lambda d, a, b: f"{(d - pd.Timestamp('1899-12-30')).days},{a},{b}"),
    "calendar": lines("Year,Month,Day,AAA,LOW", lambda d, a, b: f"{d.year},{d.month},{d.day},{a},{b}"),
    "row numbers": PRICES.reset_index().to_csv(),
    "r row names": WIDE.removeprefix("date,"),
    "date last": lines("AAA,LOW,date", lambda d, a, b: f"{a},{b},{d:%Y-%m-%d}"),
    "titles": "Closing prices, 2021\nAs of,2021-03-01\n\n" + WIDE + "\nTotal,1,2\nSource: somewhere\n",
    "comments": "# exported, 2021\n" + WIDE.replace("2021-01-11", "# a note\n2021-01-11"),
    "trailing commas": WIDE.replace("\n", ",\n"),
    "pasted twice": PRICES[:25].to_csv() + PRICES[20:].to_csv(),
    "stacked": "Weighted\n" + WIDE + "\nAnnual\n,AAA,LOW\n2020,1.5,-2.0\n2021,3.1,0.2\n",
    "padded title": "Prices,,,,\n,,,,\n" + WIDE.replace("\n", ",,\n"),
    "sideways with a title": "Prices\n" + PRICES.T.to_csv(date_format="%Y-%m-%d"),
    "sideways": PRICES.T.to_csv(date_format="%Y-%m-%d"),
    "units row": WIDE.replace("LOW\n", "LOW\n,USD,USD\n", 1),
    "long": PRICES.rename_axis(columns="ticker").stack().rename("price").to_csv(),
    "long by asset": PRICES.rename_axis(columns="firm").unstack().rename("px_eur").to_csv(),
    "long bars": lines(
        "Symbol,Date,Open,Close,Adj Close,Volume",
        lambda d, a, b: f"AAA,{d:%Y-%m-%d},1,2,{a},9\nLOW,{d:%Y-%m-%d},1,2,{b},9",
    ),
    "fields over tickers": pd.concat({"Adj Close": PRICES, "Close": PRICES + 9, "Volume": PRICES}, axis=1).to_csv(),
    "tickers over fields": lines(",AAA,,LOW,\nDate,Open,Close,Open,Close", lambda d, a, b: f"{d:%F},1,{a},2,{b}"),
    "joined names": lines("Index,AAA.Open,AAA.Adjusted,LOW.Open,LOW.Adjusted", lambda d, a, b: f"{d:%F},1,{a},2,{b}"),
}
ONE = {
    "dated preamble": lines("Start,1/4/2021\nEnd,2/26/2021\n,\nDate,PX_LAST", lambda d, a, b: f"{d:%m/%d/%Y},{a}"),
    "quoted under a title": lines('"OBSERVATIONS"\n"date","value"', lambda d, a, b: f'"{d:%Y-%m-%d}","{a}"'),
    "sdmx": lines("FREQ,TIME_PERIOD,OBS_VALUE,DECIMALS,UNIT_MULT", lambda d, a, b: f"D,{d:%Y-%m-%d},{a},4,0"),
    "yahoo": lines("Date,Open,High,Low,Close,Adj Close,Volume", lambda d, a, b: f"{d:%F},{b},{b},{b},{b},{a},5"),
    "investing": lines(
        '"Date","Price","Open","Vol.","Change %"', lambda d, a, b: f'"{d:%m/%d/%Y}","{a:,}","{b:,}","1.2M","-1%"', True
    ),
    "nasdaq": lines("Date, Close/Last, Volume, Open", lambda d, a, b: f"{d.month}/{d.day}/{d.year},${a} ,77,${b} "),
    "ariva": lines("Datum;Erster;Schlusskurs;Volumen", lambda d, a, b: f"{d:%F};{german(b)};{german(a)};1.469.980"),
    "french": lines("Date;Ouverture;Clôture", lambda d, a, b: f"{d:%d/%m/%Y};{b};{a}".replace(".", ",")).encode(
        "latin1"
    ),
    "polish": lines("Data,Otwarcie,Najwyzszy,Zamkniecie,Wolumen", lambda d, a, b: f"{d:%F},{b},{b},{a},1"),
    "brackets": lines("<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>", lambda d, a, b: f"{d:%Y%m%d},000000,{b},{a},1"),
    "no header": lines("", lambda d, a, b: f"{d:%F},{a}"),
}


@pytest.mark.parametrize("layout", BOTH)
def test_layouts_of_two_assets(tmp_path, layout):
    found = read(tmp_path, BOTH[layout])
    check(found)
    assert found.asset.values.tolist() == ["AAA", "LOW"]


@pytest.mark.parametrize("layout", ONE)
def test_a_file_of_one_asset_gives_its_best_close_under_the_files_name(tmp_path, layout):
    found = read(tmp_path, ONE[layout], "ACME.csv")
    check(found, RETURNS["AAA"])
    assert found.asset.values.tolist() == ["ACME"]


def test_workbooks_parquet_and_archives(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["prices"]}).to_excel(book, sheet_name="Notes", index=False)
        PRICES.to_excel(book, sheet_name="Prices", startrow=2)
        (PRICES**2).to_excel(book, sheet_name="Squares")
    PRICES.to_parquet(tmp_path / "a.parquet")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", WIDE)
    for name in ("a.xlsx", "a.parquet", "a.zip"):
        check(stvol.read_returns(tmp_path / name))
    check(stvol.read_returns(tmp_path / "a.xlsx", table="Squares"), 2 * RETURNS)


def test_a_folder_or_glob_has_an_asset_for_each_file(tmp_path):
    PRICES["AAA"].rename("Close").to_csv(tmp_path / "AAA.csv")
    PRICES["LOW"][5:].rename("px").to_csv(tmp_path / "LOW.csv.gz")
    expected = RETURNS.copy()
    expected.iloc[:5, 1] = np.nan
    for path in (tmp_path, tmp_path / "*.csv*"):
        check(found := stvol.read_returns(path), expected)
        assert found.asset.values.tolist() == ["AAA", "LOW"]


@pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated", "ignore:The data type")
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_arrays_with_other_dimension_names_and_grids(tmp_path, suffix):
    def saved(dataset, name):
        getattr(dataset, "to_netcdf" if suffix == "nc" else "to_zarr")(path := tmp_path / f"{name}.{suffix}")
        return stvol.read_returns(path)

    prices = xr.DataArray(PRICES.values.T, {"stock": ["AAA", "LOW"], "when": DAYS})
    check(saved(xr.Dataset({"volume": prices + 5, "close": prices}), "bars"))
    values = np.random.default_rng(1).normal(size=(2, 40, 3))
    grid = saved(xr.Dataset({"anomaly": (("y", "time", "x"), values)}, {"time": DAYS}), "grid")
    np.testing.assert_array_equal(grid.sel(asset="1_2"), values[1, :, 2])
    assert grid.asset.values.tolist()[:4] == ["0_0", "0_1", "0_2", "1_0"]


def test_a_store_of_pickles_is_refused_unread(tmp_path):
    (tmp_path / "p.zarr").mkdir()
    (tmp_path / "p.zarr/.zarray").write_text(
        '{"zarr_format": 2, "shape": [3], "chunks": [3], "dtype": "|O", "fill_value": 0, "order": "C",'
        ' "compressor": null, "filters": [{"id": "vlen-utf8"}, {"id": "pickle", "protocol": 4}]}'
    )
    with pytest.raises(stvol.StvolError, match="pickle"):
        stvol.read_returns(tmp_path / "p.zarr")


@pytest.mark.parametrize("mark", ["", "null", ".", "N/A", "-99.99", "#N/A"])
def test_a_return_is_taken_across_a_missing_price(tmp_path, mark):
    found = read(tmp_path, f"date,A,B,C\n2024-01-02,100,50,\n2024-01-03,{mark},51,\n2024-01-04,110,52,\n")
    np.testing.assert_allclose(found.sel(asset="A"), [np.nan, 100 * np.log(1.1)])
    assert "1 gap" not in found.attrs["description"] and "no data for C" in found.attrs["description"]


def test_returns_stay_in_their_units(tmp_path):
    months = pd.date_range("1990-01-01", periods=39, freq="MS")
    table = RETURNS.round(2).set_axis(months).assign(RF=np.linspace(0.4, 0.6, 39).round(2))
    found = read(tmp_path, "Made in 2016.\n\n" + table.to_csv(date_format="%Y%m") + "\nCopyright 2016\n")
    check(found, table)
    assert "look like percent" in found.attrs["description"]
    check(read(tmp_path, RETURNS.map(lambda x: f"{x:.2f}%").to_csv()), RETURNS.round(2))
    assert "fractions" in read(tmp_path, (RETURNS / 100).to_csv()).attrs["description"]


@pytest.mark.parametrize(
    "text",
    [
        "x\n0.5\n-1.25\n2\n-3\n",
        "0.5\n-1.25\n2\n-3\n",
        "x\n0,5\n-1,25\n2\n-3\n",
        '"","x"\n"1",0.5\n"2",-1.25\n"3",2\n"4",-3\n',
    ],
)
def test_no_dates(tmp_path, text):
    found = read(tmp_path, text)
    assert found.values.tolist() == [[0.5], [-1.25], [2], [-3]] and found.time.values.tolist() == [0, 1, 2, 3]


def test_times_of_day_become_utc(tmp_path):
    stamps = pd.date_range("2021-03-13 22:00", periods=40, freq="30min", tz="America/New_York")
    found = read(tmp_path, PRICES.set_axis(stamps).to_csv())
    assert found.indexes["time"].tolist() == stamps.tz_convert(None)[1:].tolist()
    split = read(tmp_path, "Date,Time,Close\n1/13/2021,11:30 AM,10\n1/13/2021,1:30 PM,11\n")
    assert split.indexes["time"][0] == pd.Timestamp("2021-01-13 13:30")


def test_selection_keeps_the_first_return(tmp_path):
    check(
        read(tmp_path, WIDE, assets=["LOW"], start="2021-02", end="2021-02-10"), RETURNS["LOW"]["2021-02":"2021-02-10"]
    )
    check(read(tmp_path, ONE["yahoo"], column="open"), RETURNS["LOW"])


AMBIGUOUS = {
    "--dayfirst": ("date,A\n01/02/2024,10\n01/03/2024,11\n", {"dayfirst": True}),
    "--decimal": ("date;A\n2024-01-02;1.234\n2024-01-03;1.240\n", {"decimal": ","}),
    "--kind": (pd.concat([PRICES["AAA"], RETURNS["LOW"]], axis=1).to_csv(), {"kind": "returns"}),
    "--kind prices": ((1 + RETURNS / 100).to_csv(), {"kind": "levels"}),
    "--column": (
        lines("d,o,h,l,c", lambda d, a, b: f"{d:%F},{a + (-1) ** d.day},{a + 2},{a - 2},{a}"),
        {"column": "c"},
    ),
}


@pytest.mark.parametrize("option", AMBIGUOUS)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, option):
    text, settled = AMBIGUOUS[option]
    with pytest.raises(stvol.StvolError, match=option):
        read(tmp_path, text)
    assert np.isfinite(read(tmp_path, text, **settled)).any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,A\n2024-01-02,10\n2024-01-03,oops\n2024-01-04,11\n", "row 3, column 'A': 'oops' is not a number"),
        ("date,A\n2024-01-02,oops\n2024-01-03,10\n2024-01-04,11\n", "row 2, column 'A'"),
        ("date,A\n2024-01-0x,9.5\n2024-01-03,10\n2024-01-04,11\n", "row 2, column"),
        ("x,y\noops,0.5\n0.25,-1\n-1,2\n", "row 2, column 'x': 'oops'"),
        ("x\n0.5\noops\n-1\n", "row 3, column 'x': 'oops'"),
        ("date,A\n2024-01-02,10\n2024-01-3x,12\n2024-01-04,11\n", "row 3, column 'date'"),
        ("date,A\n2024-01-02,10\n2024-02-30,12\n", "row 3, column 'date'"),
        ("date,A\n2024-01-02,10\n,12\n2024-01-04,11\n", "row 3, column 'date'"),
        ("date,A\n13/01/2024,10\n14/01/2024,10\n01/15/2024,11\n", "row 4, column 'date'"),
        ("date,A\n2024-01-02,10\n2024-01-03,11\n2024-01-02,12\n", "'A' on 2024-01-02 is 10 in file.csv, row 2 but 12"),
        ("date,A,A\n2024-01-02,10,9\n2024-01-03,11,9\n", "columns 2 and 3 of the header are both named 'A'"),
        ("date,A\n2024-01-02,998.5\n2024-01-03,999.5\n2024-01-04,1,001.5\n", "row 4: 3 cells"),
        ("date,A\n2024-01-02,1,001.5\n2024-01-03,1,002.5\n", "row 2: 3 cells"),
        ("date;A\n2024-01-02;1,5\n2024-01-03;1,6\n2024-01-04;1.7\n", "row 4, column 'A'"),
        ("date,Open,Volume\n2024-01-02,10,5\n2024-01-03,11,6\n", "no closing price"),
        ("date,A\n", "no table"),
        (gzip.compress(WIDE.encode(), mtime=0)[:-20], "damaged"),
        (b"\x89PNG\0\0\0\n" + bytes(range(256)), "not a table"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(stvol.StvolError, match=re.escape(message)):
        read(tmp_path, text)


def test_a_price_below_zero_costs_the_two_returns_that_touch_it(tmp_path):
    prices = PRICES.copy()
    prices.iloc[10, 0] = -37.63
    with pytest.warns(stvol.StvolWarning, match="AAA on 2021-01-18"):
        found = read(tmp_path, prices.to_csv())
    expected = RETURNS.copy()
    expected.iloc[9:11, 0] = np.nan
    check(found, expected)


def test_a_split_is_pointed_out(tmp_path):
    prices = PRICES.copy()
    prices.iloc[20:, 1] /= 4
    with pytest.warns(stvol.StvolWarning, match="split.*LOW on 2021-02-01"):
        read(tmp_path, prices.to_csv())


@pytest.mark.parametrize("layout", ["newest first", "long", "long by asset"])
@pytest.mark.parametrize("out", ["a.zarr", "a.nc"])
def test_ingest_in_many_batches_equals_reading(tmp_path, monkeypatch, layout, out):
    for name in ("_FIRST_CELLS", "_BATCH_CELLS", "_BATCH_CHARACTERS"):
        monkeypatch.setattr(batches, name, 1)
    monkeypatch.setattr(source, "_BLOCK_CELLS", 1)
    (file := tmp_path / "a.csv").write_text(
        BOTH[layout] if layout != "long by asset" else BOTH[layout].replace("firm", "ticker")
    )
    for _ in range(2):
        stvol.ingest(file, tmp_path / out)
        check(stvol.read_returns(tmp_path / out))
    with pytest.raises(stvol.StvolError, match="overwrite"):
        stvol.ingest(file, tmp_path / out, assets=["AAA"])
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(["a.csv", out])


def test_every_downloaded_file_gives_daily_returns(market_data):
    for path in (market_data / "as_downloaded").iterdir():
        found = stvol.read_returns(path)
        assert found.sizes["time"] > 700 and 0.2 < np.nanstd(found) < 3, path.name


def test_a_guessed_code_page_is_pointed_out(tmp_path):
    content = WIDE.replace("AAA", "Газпром").encode("cp1251")
    with pytest.warns(stvol.StvolWarning, match="--encoding"):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding="cp1251").asset[0] == "Газпром"


def test_a_warning_points_at_the_line_that_called_stvol(tmp_path):
    prices = pd.DataFrame({"a": np.r_[np.full(30, 100.0), np.full(30, 50.0)] + np.sin(np.arange(60))})
    prices.set_axis(pd.bdate_range("2020-01-01", periods=60, name="date")).to_csv(file := tmp_path / "prices.csv")
    with pytest.warns(stvol.StvolWarning, match="split") as caught:
        stvol.read_returns(file)
    assert [each.filename for each in caught] == [__file__]
