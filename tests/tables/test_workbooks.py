"""Workbooks as programs write them: with fine times, and with formulas that nothing has calculated."""

import re
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from cclqr_gym import InputError
from cclqr_gym.tables.logs import read_log
from cclqr_gym.tables.samples import read_samples

VALUES = np.random.default_rng(0).normal(size=(60, 2)).round(3)
START = datetime(2024, 3, 1, 23, 59, 59, 950_000)


@pytest.fixture
def written(tmp_path):
    def write(rows, header=("time", "y", "u"), stored=None, epoch=None):
        """`stored` gives each formula a value, from its text."""
        book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
        book.epoch = epoch or book.epoch
        book.active.append(["Read me"])
        sheet = book.create_sheet("Rig")
        for row in (header, *rows):
            sheet.append(row)
        book.save(path)
        if stored is not None:
            with zipfile.ZipFile(path) as archive:
                members = {name: archive.read(name).decode() for name in archive.namelist()}
            with zipfile.ZipFile(path, "w") as archive:
                for name, xml in members.items():
                    filled = re.sub(
                        "<f>(.*?)</f><v ?(?:/>|></v>)", lambda f: f"<f>{f[1]}</f><v>{stored(f[1])}</v>", xml
                    )
                    archive.writestr(name, filled)
        return path

    return write


TIMES = {
    "stamps": lambda passed: [START + passed],
    "times of day": lambda passed: [(START + passed).time()],
    "durations": lambda passed: [passed],
    "a date and a time": lambda passed: [(START + passed).date(), (START + passed).time()],
}


@pytest.mark.parametrize("epoch", [None, MAC_EPOCH])
@pytest.mark.parametrize("rate", [400, 2000])
@pytest.mark.parametrize("form", TIMES)
def test_times_finer_than_a_millisecond(written, form, rate, epoch):
    rows = [[*TIMES[form](timedelta(seconds=i / rate)), *row] for i, row in enumerate(VALUES.tolist())]
    log = read_log(written(rows, ("date", "time", "y", "u")[-len(rows[0]) :], epoch=epoch), ["y", "u"])
    assert log.dt == pytest.approx(1 / rate, rel=1e-5) and (len(log.starts), log.notes) == (59, ())
    np.testing.assert_array_equal(log.values, VALUES)


def with_formulas(columns):
    rows = ([i, *row] for i, row in enumerate(VALUES.tolist()))
    return [[f"={value}" if j in columns else value for j, value in enumerate(row)] for row in rows]


@pytest.mark.parametrize("stored", [None, lambda formula: 0], ids=["no value", "XlsxWriter's zero"])
@pytest.mark.parametrize(("columns", "cell"), [((0, 1, 2), "A2"), ((2,), "C2"), ((1, 2), "B2")])
def test_formulas_that_were_never_calculated(written, columns, cell, stored):
    path = written(with_formulas(columns), stored=stored)
    with pytest.raises(InputError, match=f"cell {cell} has a formula.*recalculate and save"):
        read_log(path, ["y", "u"])
    with pytest.raises(InputError, match=f"cell {cell} has a formula.*recalculate and save"):
        read_samples(path, 2, ["y", "u"])


def test_formulas_with_their_values_are_read(written):
    log = read_log(written(with_formulas((0, 1, 2)), stored=float), ["y", "u"])
    np.testing.assert_array_equal(log.values, VALUES)
    assert (log.dt, len(log.starts), log.notes) == (1, 59, ())  # the first time is a zero that was calculated


def test_a_formula_matters_only_where_it_is_needed(written):
    rows = [[*row, "=B2*2"] for row in with_formulas(())]
    assert read_log(written(rows, ("time", "y", "u", "twice")), ["y", "u"]).notes == ()
    rows[10][1] = "=B11"
    log = read_log(written(rows, ("time", "y", "u", "twice")), ["y", "u"])
    assert len(log.starts) == 57 and "cell B12 has a formula" in log.notes[-1]


def test_a_workbook_is_measured_unpacked(written, monkeypatch):
    path = written(with_formulas(()))
    monkeypatch.setattr("cclqr_gym.tables.workbooks.MAX_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="unpacked, it is larger than the limit"):
        read_log(path, ["y", "u"])
