import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.signal import lfilter

from cclqr_gym import Controller, InputError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.scripts.cli import main
from cclqr_gym.tables.logs import read_log

SHARED = Path(__file__).parents[3] / "shared" / "logs"
NAMES = ["temp", "Heater"]
HEADER = ["Time (s)", "Heater (%)", "Temp (°C)"]
VALUES = np.column_stack([np.arange(40) * 0.25 - 3, 1200.5 + 7 * np.arange(40) % 13])
ROWS = [[f"{2 * i}", f"{u}", f"{x}"] for i, (x, u) in enumerate(VALUES)]
START = datetime(2024, 3, 1, 23, 59, 30)


def text(rows=ROWS, separator=",", header=HEADER):
    return "".join(separator.join(row) + "\n" for row in [*([header] if header else []), *rows])


def changed(row, column, cell):
    rows = [list(cells) for cells in ROWS]
    rows[row][column] = cell
    return rows


def stamped(layout, step=timedelta(seconds=2)):
    return [[(START + i * step).strftime(layout), *row[1:]] for i, row in enumerate(ROWS)]


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(tmp_path / "log.csv", names, **options)

    return read


CLEAN = {
    "commas": text(),
    "semicolons and decimal commas": text(separator=";").replace(".", ","),
    "quoted decimal commas": text([[f'"{c.replace(".", ",")}"' for c in row] for row in ROWS]),
    "tabs": text(separator="\t"),
    "runs of tabs": text(separator="\t\t", header=["\t".join(HEADER)]),
    "bars": text(separator=" | "),
    "spaces": text(separator=" "),
    "spaces and decimal commas": text(separator="   ").replace(".", ","),
    "commas and tabs": text(separator=",\t"),
    "padding": text(separator="  ,  "),
    "trailing separator": text().replace("\n", ",\n"),
    "comment header": "# " + text(separator=" "),
    "title": "Temp and heater, rig 4\nrate,2,1\n\n" + text(),
    "empty rows": text().replace("\n", "\n\n", 7) + ",,\n  \n",
    "thousands": text([[t, f"1.{u[1:].replace('.', ',')}", x.replace(".", ",")] for t, u, x in ROWS], ";"),
    "typographic minus": text().replace("-", "\N{MINUS SIGN}"),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(separator="\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": text().encode("cp1252"),
    "iso stamps": text(stamped("%Y-%m-%dT%H:%M:%S+01:00")),
    "day first": text(stamped("%d.%m.%Y %H:%M:%S")),
    "month first": text(stamped("%m/%d/%y %I:%M:%S %p")),
    "month names": text(stamped("%d-%b-%Y %H:%M:%S.%f")),
    "times of day": text(stamped("%H:%M:%S")),
    "date and time apart": text(stamped("%d/%m/%Y,%H:%M:%S"), header=["Date", *HEADER]),
    "stamps between spaces": text(stamped("%Y-%m-%d %H:%M:%S"), " "),
    "date and time between spaces": text(stamped("%Y-%m-%d %H:%M:%S"), " ", ["Date", *HEADER]),
}


@pytest.mark.parametrize("form", CLEAN)
def test_every_form_gives_the_same_log(read, form):
    log = read(CLEAN[form])
    np.testing.assert_array_equal(log.values, VALUES)
    assert (len(log.starts), log.dt, log.notes) == (39, 2, ())


@pytest.mark.parametrize(
    "names, encoding",
    [(["Температура", "Нагрев"], "cp1251"), (["温度", "加熱"], "cp932"), (["Teplota č", "u"], "cp1250")],
)
def test_the_names_reveal_a_legacy_encoding(read, names, encoding):
    log = read(text(header=["t", *names[::-1]]).encode(encoding), names)
    np.testing.assert_array_equal(log.values, VALUES)


@pytest.mark.parametrize("gap, word", [("  ", "left"), (" ", "1")])
def test_names_of_several_words_between_spaces(read, gap, word):
    header = ["Time (s)", f"Heater {word} (%)", f"Temp {word}"]
    log = read(text(separator=gap, header=header), [f"temp {word}", f"heater_{word}"])
    np.testing.assert_array_equal(log.values, VALUES)


def test_case_tells_a_temperature_from_the_time(read):
    log = read(text(header=["t", "u", "T"]), ["T", "u"])
    np.testing.assert_array_equal(log.values, VALUES)
    assert log.dt == 2


def test_no_header(read):
    log = read(text(header=None), NAMES[::-1])
    np.testing.assert_array_equal(log.values, VALUES[:, ::-1])
    assert "taken as time, Heater, temp" in log.notes[0]
    log = read(text(header=None), columns=["time", "heater", "temp"])
    np.testing.assert_array_equal(log.values, VALUES)
    assert log.notes == ()


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "#DIV/0!", "about 3", "1_0", "1,2", "\0"])
@pytest.mark.parametrize("column", [0, 2])
def test_a_bad_cell_splits_the_record_and_is_reported(read, cell, column):
    log = read(text(changed(10, column, cell)))
    assert set(range(39)) - set(log.starts) == {9, 10}
    assert len(log.notes) == 1 and "line 12" in log.notes[0]


def test_no_transition_spans_a_gap_or_a_restart(read):
    log = read(text(ROWS[:10] + ROWS[11:] + ROWS[:5]))
    assert len(log.starts) == 44 - 1 - 2
    np.testing.assert_array_equal(np.diff(log.values[:, 0])[log.starts], 0.25)
    assert "gap" in log.notes[0] and "line 12" in log.notes[0] and "go back" in log.notes[1]


def test_without_times_an_empty_row_splits_unless_every_row_has_one(read):
    rows = [row[1:] for row in ROWS]
    log = read(text([*rows[:10], [], *rows[10:]], header=HEADER[1:]))
    assert 9 not in log.starts and len(log.starts) == 38 and "line 12" in log.notes[1]
    assert len(read(text(rows, header=HEADER[1:]).replace("\n", "\r\r\n")).starts) == 39


def test_a_missing_cell_between_spaces_does_not_shift_the_others(read):
    rows = [[*row, "7"] for row in changed(10, 1, "")]
    log = read(text(rows, " ", [*HEADER, "other"]))
    assert np.isnan(log.values[10]).all() and "line 12" in log.notes[0]


def test_rows_that_a_quote_swallows_are_reported(read):
    rows = [[*row, {5: '"open', 9: 'shut"'}.get(i, "")] for i, row in enumerate(ROWS)]
    assert "lines 7 to 11" in read(text(rows, header=[*HEADER, "remark"])).notes[0]


def test_the_newest_row_may_come_first(read):
    log = read(text(ROWS[::-1]))
    np.testing.assert_array_equal(log.values, VALUES)
    assert "bottom up" in log.notes[0]


def test_uneven_steps_warn_and_then_refuse(read):
    def jittered(size):
        return text([[f"{i + size * (i % 2):.3f}", *row[1:]] for i, row in enumerate(ROWS)])

    assert read(jittered(0.01)).notes == ()
    assert "uneven" in read(jittered(0.06)).notes[0]
    uneven = text([[f"{i**2}", *row[1:]] for i, row in enumerate(ROWS)])
    with pytest.raises(InputError, match="uneven"):
        read(uneven)
    assert len(read(uneven, time="none").starts) == 39


def test_ambiguous_numbers_and_dates_need_an_option(read):
    content = text([[f"{i}", f"1,{200 + i}", f"{i % 3}"] for i in range(40)], ";")
    with pytest.raises(InputError, match="'1,200'.*--decimal"):
        read(content)
    assert [read(content, decimal=mark).values[0, 1] for mark in ("point", "comma")] == [1200, 1.2]
    content = text(stamped("%d/%m/%Y", timedelta(days=1))[:10])
    with pytest.raises(InputError, match="--date-order"):
        read(content)
    assert read(content, date_order="day-first").dt == 86400


@pytest.mark.parametrize(
    "content, names, message",
    [
        ("", NAMES, "empty"),
        (text([]), NAMES, "no rows"),
        (text(), ["tmp", "heater"], "no column is called 'tmp'.*'Temp \\(°C\\)'"),
        (text(), ["temp (K)", "heater"], "no column"),
        (text(), ["temp", "Temp (°C)"], "twice"),
        (text(header=["temp (K)", "heater", "temp (°C)"]), NAMES, "fits the columns 1"),
        (text().replace(".", ","), NAMES, "semicolons"),
        (
            text([[t, u, f"({x[1:]})" if "-" in x else x] for t, u, x in ROWS]),
            NAMES,
            "line 2 has '\\(3.0\\)'",
        ),
        (text([[*row, "1"] for row in ROWS], header=None), NAMES, "--columns"),
        (b"\xd0\xcf\x11\xe0", NAMES, "save it as"),
        (b"PK\3\4 cut short", NAMES, "not a readable"),
    ],
    ids=range(11),
)
def test_refusals_name_their_cause(read, content, names, message):
    with pytest.raises(InputError, match=message):
        read(content, names)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("Monday")
    for row in [["Rig 4"], [], HEADER]:
        sheet.append(row)
    for i, (x, u) in enumerate(VALUES.tolist()):
        sheet.append([START + timedelta(seconds=2 * i), u, None if i == 10 else x])
    book.save(path)
    log = read_log(path, NAMES)
    np.testing.assert_array_equal(log.values[11:], VALUES[11:])
    assert (len(log.starts), log.dt) == (37, 2) and "line 14 is empty" in log.notes[0]
    book.copy_worksheet(sheet).title = "Tuesday"
    book.save(path)
    with pytest.raises(InputError, match="--sheet"):
        read_log(path, NAMES)
    assert len(read_log(path, NAMES, sheet="tuesday").starts) == 37


@pytest.mark.skipif(not SHARED.is_dir(), reason="the measured logs in ../shared/logs are absent")
@pytest.mark.parametrize(
    "name, transitions, task",
    [
        (
            "tclab_data.txt",
            598,
            {"states": ["temperature 1", "Temperature 2 (degC)"], "inputs": ["Heater 1", "HEATER 2 (%)"]}
            | {"R": 0.01, "target": [45, 38], "input_limit": {"lower": 0, "upper": 100}}
            | {"constraints": [{"state": "Temperature 1 (degC)", "upper": 47, "delta": "5%"}]},
        ),
        (
            "armadillo_data_H2.csv",
            232,
            {"states": ["t_int"], "inputs": ["P_hea"], "disturbances": ["T_ext", "I_sol"]}
            | {"R": 1e-6, "target": [32], "input_limit": {"lower": 0, "upper": 2200}}
            | {"constraints": [{"state": "T_int", "lower": 31.5, "delta": "5%"}]},
        ),
    ],
)
@pytest.mark.slow
def test_measured_logs(name, transitions, task, tmp_path, capsys):
    file, run = tmp_path / "task.json", tmp_path / "run"
    file.write_text(json.dumps(task | {"Q": 1}))
    assert main(["fit", str(SHARED / name), "--problem", str(file), "--out", str(run), "--affine"]) == 0
    assert "hidden state" in (printed := capsys.readouterr().out) and "no hidden" not in printed
    results, problem = json.loads((run / "results.json").read_text()), load_problem(run)
    assert results["transitions"] == transitions and problem.output_target.tolist() == task["target"]
    assert np.less(results["held_out"][1]["error"], results["held_out"][1]["no_change"]).all()
    assert evaluate(problem, Controller.load(run), steps=200_000).risk[0] <= 0.05


@pytest.mark.slow
def test_a_loggers_file_becomes_a_controller_for_its_true_plant(tmp_path, cclqr):
    """A room whose radiator no sensor reads, with the weather beside it, a late clock and columns of no use."""
    rng, rows = np.random.default_rng(0), 1200
    power, outside = np.repeat(rng.choice([0, 2000], rows // 6), 6), rng.normal(5, 1, rows)
    radiator = lfilter([0, 0.001], [1, -0.7], power - 1000)
    room = 20 + lfilter([0, 1], [1, -0.9], 0.1 * radiator + 0.05 * (outside - 5) + rng.normal(0, 0.03, rows))
    columns = 60 * np.arange(rows) + rng.uniform(0, 1, rows), power, room, np.full(rows, 20), outside
    header = "Time (sec), Power 1 (W), Room 1 (degC), Set Point 1 (degC), T_out"
    np.savetxt(tmp_path / "room.txt", np.transpose(columns), "%.3f", ", ", "\r\n", header, comments="")
    limit = {"output": "room 1", "lower": 19.85, "delta": "5%"}
    task = {"outputs": "room 1", "inputs": "POWER 1", "disturbances": "t_out", "Q": 1, "R": 1e-7, "target": 20}
    (tmp_path / "task.json").write_text(json.dumps(task | {"constraints": limit}))
    status, out, _ = cclqr("fit", "room.txt", "--problem", "task.json", "--out", "run", "--affine")
    assert status == 0 and "1,199 transitions" in out and "(1 hidden state)" in out
    names = {"states": ["room 1", "radiator"], "outputs": "room 1", "target": [20, 0], "operating_input": 1000}
    plant = Problem([[0.9, 0.1], [0, 0.7]], [0, 0.001], [1, 0], 1e-7, [0.05**2 + 0.03**2, 0], limit, **names)
    found = score(plant, Controller.load("run"))
    assert found.risk <= 0.05 and found.cost <= 1.15 * solve(plant, affine=True).score.cost


@pytest.mark.parametrize("layout", ["[h]:mm:ss", "h:mm:ss"])
def test_a_workbook_with_times_past_a_day_and_a_switch(tmp_path, layout):
    book = openpyxl.Workbook()
    book.active.append(HEADER)
    for i, (x, _) in enumerate(VALUES.tolist()):
        book.active.append([i * 1.5 / 24, i % 3 == 0, x])
        book.active.cell(i + 2, 1).number_format = layout
    book.save(tmp_path / "log.xlsx")
    log = read_log(tmp_path / "log.xlsx", NAMES)
    assert (log.dt, log.time_unit, len(log.starts), log.notes) == (5400, "s", 39, ())
    assert log.values[:4, 1].tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("name", "first", "step", "unit"),
    [("Time", 45352.5, 1 / 8640, "days"), ("Date", 45352, 1, "days"), ("t [min]", 0, 2, "min"), ("time", 0, 0.5, None)],
)
def test_the_unit_of_the_period(read, name, first, step, unit):
    rows = [[f"{first + i * step:.9f}", u, x] for i, (_, u, x) in enumerate(ROWS)]
    log = read(text(rows, header=[name, *HEADER[1:]]))
    assert log.time_unit == unit and log.dt == pytest.approx(step, rel=1e-4)


def test_a_first_row_of_errors_is_no_header(read):
    log = read("#N/A,#N/A,#N/A\n" + text(header=None))
    assert any("line 1 has '#N/A'" in note for note in log.notes) and len(log.starts) == 39
