"""Labels and gaps survive every kind of table, and the usual mistakes are named."""

import collections
import dataclasses
import io
import pickle
import sqlite3
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
import xarray as xr

from pyomo_chance import ChanceConstraint
from pyomo_chance.data.row import symbolic_row
from pyomo_chance.data.samples import Samples

TOWNS = pd.DataFrame({"south": [40.0, 50.0, 30.0], "north": [1.0, 3.0, 2.0]})
INDEX = ["north", "south"]
CUBE = np.stack([TOWNS, 100 + TOWNS], axis=2)  # sample, town, hour
GRID = [(town, hour) for town in INDEX for hour in range(2)]
LONG = TOWNS.rename_axis("day").reset_index().melt("day", var_name="town", value_name="demand")


def stocks(index, samples):
    m = pyo.ConcreteModel()
    m.demand, m.x = pyo.Param(index, initialize=0, mutable=True), pyo.Var(index)
    m.meet = pyo.Constraint(index, rule=lambda m, *j: m.x[j] >= m.demand[j])
    m.cc = ChanceConstraint(uncertain=m.demand, samples=samples, risk=0)
    return m


def peaks(index, samples):
    """The largest demand of each entry, as the solver finds it."""
    m = stocks(index, samples)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    pyo.SolverFactory("ccp_cvar").solve(m)
    return pytest.approx([m.x[j].value for j in index])


def by_rule(samples, rule, index=INDEX):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(index, initialize=1)
    m.cc = ChanceConstraint(samples=samples, rule=rule, risk=0)
    return m


def read(text, **keywords):
    return pd.read_csv(io.StringIO(text), **keywords)


def sqlite_rows():
    base = sqlite3.connect(":memory:")
    TOWNS.to_sql("demand", base, index=False)
    base.row_factory = sqlite3.Row
    rows = base.execute("select * from demand").fetchall()
    base.close()
    return rows


Day = dataclasses.make_dataclass("Day", list(TOWNS))
ARROW = pa.Table.from_pandas(TOWNS)


@pytest.mark.parametrize(
    "samples",
    [
        list(TOWNS.itertuples()),
        collections.deque(TOWNS.itertuples(index=False)),
        sqlite_rows(),
        list(TOWNS.to_records()),
        [Day(*row) for row in TOWNS.to_numpy()],
        ARROW.to_batches()[0],
        ARROW.to_batches(max_chunksize=2),
        ARROW.to_reader(),
        ARROW.to_struct_array(),
        pl.from_pandas(TOWNS).to_struct(),
        list(xr.DataArray(TOWNS)),
        xr.DataArray(TOWNS.to_numpy(), {"name": ("town", list(TOWNS))}, ["day", "town"]),
        {("south", "north"): TOWNS.to_numpy()},
        {"demand": [row for _, row in TOWNS.iterrows()]},
    ],
)
def test_rows_with_labels_go_by_label(samples):
    assert peaks(INDEX, samples) == [3, 50]


def test_an_array_meets_an_unordered_index_of_integers_in_ascending_order():
    years = np.arange(2014, 2018)  # Pyomo holds these in the order of their hashes.
    assert peaks(years, [[1, 2, 3, 4]]) == [1, 2, 3, 4]


def test_an_index_that_is_a_union_logs_nothing(caplog):
    m = pyo.ConcreteModel()
    m.inland, m.coast = pyo.Set(initialize=["north"]), pyo.Set(initialize=["south"])
    assert peaks(m.inland | m.coast, [[3, 50]]) == [3, 50]
    assert not caplog.records


def test_two_entries_never_share_a_column():
    assert peaks(["1.1", "1.10"], {"1.10": [7], "1.1": [5]}) == [5, 7]
    with pytest.raises(ValueError, match=r"cc: the column '1\.1' matches several entries"):
        stocks(["1.1", "1.10"], {"1.1": [5]})


def test_series_with_numbers_as_labels_go_by_label():
    rows = [row for _, row in TOWNS.set_axis([7, 2], axis=1).iterrows()]
    assert peaks([2, 7], rows) == [3, 50]
    assert peaks([0, 1], [pd.Series([1.0, 9.0]), pd.Series([20.0, 2.0], [1, 0])]) == [2, 20]


@pytest.mark.parametrize(
    "samples",
    [
        xr.DataArray(CUBE, {"town": list(TOWNS)}, ["day", "town", "hour"]),
        [pd.DataFrame(day, list(TOWNS)) for day in CUBE],
    ],
)
def test_samples_that_are_matrices_go_by_label_or_are_refused(samples):
    assert peaks(GRID, samples) == [3, 103, 50, 150]
    with pytest.raises(ValueError, match=r"cc: .* meets x by position.* 'south', 'north'"):
        by_rule(samples, lambda m, row: (row.T @ m.x)[0] <= 1)
    m = by_rule(samples, lambda m, row: (row.T @ m.x)[0] <= 45, list(TOWNS))
    assert m.cc.violated() == [1]


def test_the_variables_of_a_dataset_may_order_their_dimensions_differently():
    square = np.array([[1.0, 2.0], [3.0, 4.0]])
    data = xr.Dataset({"a": (("day", "j"), square), "b": (("j", "day"), square.T)})
    assert Samples(data).numbers().tolist() == np.hstack([square, square]).tolist()


MASKED = np.ma.masked_equal([[1.0], [-999.0], [9.0]], -999)


@pytest.mark.parametrize(
    "samples",
    [
        list(MASKED),
        [[row] for row in MASKED],
        [[cell] for cell in MASKED[:, 0]],
        {"a": MASKED[:, 0].astype(int)},
        list(np.ma.array([(1,), (2,), (9,)], [("a", int)], mask=[0, 1, 0])),
        pa.chunked_array([pa.array([1, None, 9]).dictionary_encode()]),
        pa.record_batch({"a": pa.array([1, None, 9]).dictionary_encode()}),
        pa.array([[1], [None], [9]]),
        list(pa.array([1, None, 9])),
        pl.Series([True, None, False]),
    ],
)
def test_a_gap_never_becomes_a_number(samples):
    assert np.array_equal(np.isnan(Samples(samples).numbers()), [[False], [True], [False]])


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (read("north;south\n12,5;3", sep=";"), 'decimal=","'),
        (read("north;south\n1.012,5;3", sep=";"), 'decimal=","'),
        (read('north,south\n"1,012.5",3'), "thousands=','"),
        (read("north;south\n1;3"), "sep=';'"),
        (read("Demand,\nnorth,south\n1,3"), "header="),
        (LONG, r"long format.*pivot\(index=\.\.\., columns='town'"),
        (LONG.set_index(["day", "town"]), "long format.*unstack"),
        (TOWNS.T, r"transposed.*samples\.T"),
        (TOWNS.T.reset_index(names="town"), r"transposed.*set_index\('town'\)\.T"),
        ([{"north": 1, "south": 2}, [1, 2]], "sample 1 has no labels"),
        ([pd.Series([1, 2, 3], ["north", "south", "north"])], "same label twice"),
        (list(TOWNS.set_axis(["a b", "c d"], axis=1).itertuples()), "itertuples"),
        (collections.namedtuple("Towns", INDEX)([1, 2], [3, 4]), r"_asdict\(\)"),
    ],
)
def test_an_error_names_the_cause_and_the_remedy(samples, message):
    with pytest.raises(ValueError, match=f"cc: .*{message}"):
        stocks(INDEX, samples).cc.reliability()
    with pytest.raises((ValueError, KeyError), match=message):
        by_rule(samples, lambda m, row: [m.x[j] >= row[j] for j in m.x])


def test_a_long_series_is_named():
    with pytest.raises(ValueError, match=r"cc: .*long format.*unstack"):
        stocks(INDEX, TOWNS.stack())


@pytest.mark.parametrize(
    "samples",
    [
        read(TOWNS.to_csv()),
        pl.read_csv(TOWNS.to_csv().encode()),
        pa.Table.from_pandas(TOWNS.iloc[[2, 0, 1]]),
        TOWNS.reset_index(),
        list(TOWNS.itertuples()),
    ],
)
def test_row_labels_are_not_taken_for_data(samples):
    with pytest.raises(ValueError, match=r"cc: the column .* row labels"):
        by_rule(samples, lambda m, row: m.x["north"] >= row.sum())
    assert len(by_rule(samples, lambda m, row: m.x["north"] >= row.north).cc.violated()) == 2


SHEET = pd.DataFrame(np.ones((3, 8)), [1, 2, 3], range(1, 9))


@pytest.mark.parametrize("sheet", [SHEET, read(SHEET.to_csv(index_label="town"))])
def test_a_transposed_sheet_whose_header_matches_the_index_gets_a_warning(sheet):
    with pytest.warns(UserWarning, match=r"cc: .*transposed.*\.T"):
        stocks([1, 2, 3], sheet)
    with pytest.warns(UserWarning, match=r"cc: .*transposed.*\.T"):
        by_rule(sheet, lambda m, row: [m.x[j] >= row[j] for j in m.x], [1, 2, 3])


def test_a_transposed_sheet_in_a_dict_gets_a_warning():
    with pytest.warns(UserWarning, match=r"cc: .*transposed"):
        stocks([1, 2, 3], {"demand": SHEET})


def test_a_row_of_totals_gets_a_warning():
    with pytest.warns(UserWarning, match="cc: the last sample, Total, is the sum"):
        stocks(INDEX, pd.concat([TOWNS, TOWNS.sum().to_frame("Total").T]))


def test_probabilities_keep_their_labels_and_their_gaps():
    def reliability(probabilities):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(initialize=1)
        m.cc = ChanceConstraint(
            samples=pd.Series({"a": 0, "b": 2}),
            probabilities=probabilities,
            rule=lambda m, d: m.x >= d,
            risk=0,
        )
        return m.cc.reliability()

    assert reliability(xr.DataArray([0.2, 0.8], {"day": ["b", "a"]})) == pytest.approx(0.8)
    with pytest.raises(ValueError, match="scenario b is nan"):
        reliability(np.ma.array([0.5, 0.5], mask=[0, 1]))


@pytest.mark.filterwarnings("error")
def test_spare_columns_alone_get_no_warning():
    assert len(stocks([1, 2], SHEET).cc.declaration.labels) == 3


@pytest.mark.parametrize("wrap", [lambda table: table, lambda table: {"demand": table}])
def test_a_huge_sparse_table_is_refused_before_it_is_made_dense(wrap):
    with pytest.raises(ValueError, match=r"cc: the sparse table has 10,000,000,000 numbers"):
        stocks(INDEX, wrap(sp.eye_array(100_000, format="csr")))


@pytest.mark.parametrize(
    "wrap", [np.asarray, pd.DataFrame, lambda table: {"a": table[:, :9], "b": table[:, 9:]}]
)
def test_a_table_is_copied_once(wrap):
    table = np.random.default_rng(0).random((20_000, 20))
    data = wrap(table)
    tracemalloc.start()
    samples = Samples(data)
    columns = [samples.column(position, position) for position in range(20)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * table.nbytes
    assert np.array_equal(samples.numbers(), table)
    assert all(np.shares_memory(column, samples.numbers()) for column in columns)
    assert len(pickle.dumps(samples)) < 1.1 * table.nbytes


def test_the_indices_of_a_component_share_their_symbols_but_not_their_row():
    table = Samples(TOWNS).table
    first, second = symbolic_row(table), symbolic_row(table)
    assert first["north"] is second["north"]
    first["north"] = 0
    assert str(second["north"]) == str(symbolic_row(table)["north"]) == "xi['north']"


@pytest.mark.parametrize(
    "data",
    [
        CUBE,
        TOWNS.north.set_axis(list("abc")),
        TOWNS.assign(note="text").set_axis(list("abc")),
        {"demand": TOWNS, "cube": CUBE, "rate": [1, 2, 3]},
        xr.DataArray(CUBE, {"town": list(TOWNS), "day": [5, 6, 7]}, ["day", "town", "hour"]),
    ],
)
def test_samples_are_given_back_as_they_came(data):
    first = Samples(data)
    second = Samples(first.as_data())
    assert (second.names, second.shape) == (first.names, first.shape)
    assert list(second.labels) == list(first.labels)
    assert np.array_equal(second.numbers(), first.numbers(), equal_nan=True)
