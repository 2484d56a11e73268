"""Recorded noise is read as a log is."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from cclqr_gym import InputError, InputWarning, load_problem
from cclqr_gym.tables.samples import read_samples

VALUES = np.round(np.random.default_rng(0).normal(size=(40, 2)), 3)
VALUES[0] = 0.063, -0.5


def text(count, separator=",", cell="{}", before=""):
    rows = (separator.join(cell.format(value) for value in row[:count]) for row in VALUES)
    return "".join(f"{before.format(i)}{row}\n" for i, row in enumerate(rows))


@pytest.fixture
def read(tmp_path):
    def read(content, count, name="w.csv", **options):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        plant = {
            "A": (np.eye(count) / 2).tolist(),
            "B": [1] * count,
            "Q": 1,
            "R": 1,
            "noise": {"samples": name} | options,
        }
        (tmp_path / "p.json").write_text(json.dumps(plant | {"constraints": {"r": 1, "upper": 1, "delta": 0.1}}))
        return load_problem(tmp_path / "p.json").noise.samples

    return read


FORMS = {
    "plain": lambda n: text(n),
    "header": lambda n: ",".join(["wind (m/s)", "gust"][:n]) + "\n" + text(n),
    "title": lambda n: "Rig 4\n\n" + ",".join(["wind", "gust"][:n]) + "\n" + text(n),
    "remarks": lambda n: "# by hand, roughly\n" + text(n).replace("\n", "  # a gust\n", 3),
    "semicolons and decimal commas": lambda n: text(n, ";").replace(".", ","),
    "quoted decimal commas": lambda n: text(n, ",", '"{}"').replace(".", ","),
    "tabs": lambda n: text(n, "\t"),
    "spaces": lambda n: text(n, "  "),
    "spaces and decimal commas": lambda n: text(n, " ").replace(".", ","),
    "trailing commas": lambda n: text(n).replace("\n", ",\n"),
    "utf-16": lambda n: text(n).replace("\n", "\r\n").encode("utf-16"),
    "time": lambda n: ",".join(["time", "a", "b"][: n + 1]) + "\n" + text(n, before="{},"),
    "index": lambda n: ",".join(["", "a", "b"][: n + 1]) + "\n" + text(n, before="{},"),
    "stamps": lambda n: ";".join(["when", "a", "b"][: n + 1]) + "\n" + text(n, ";", before="2024-01-31 10:00:{:02};"),
}


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(read, form, count):
    np.testing.assert_array_equal(read(FORMS[form](count), count), VALUES[:, :count])


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("cell", ["#N/A", "NaN", "#DIV/0!"])
@pytest.mark.parametrize("line", [1, 7, 41])
def test_a_row_without_a_value_is_reported_with_its_line(read, count, cell, line):
    rows = text(count).splitlines()
    rows.insert(line - 1, ",".join([cell] * count))
    with pytest.warns(InputWarning, match=f"left out 1 row.*line {line} has"):
        np.testing.assert_array_equal(read("\n".join(rows), count), VALUES[:, :count])


def test_an_empty_cell_of_a_single_column_is_reported(read):
    with pytest.warns(InputWarning, match="line 2"):
        read(text(1).replace("\n", "\n\n", 1), 1)


@pytest.mark.parametrize(
    ("content", "count", "message"),
    [
        (text(1).replace(".", ","), 2, "decimal comma"),
        (text(2).replace(".", ","), 2, "decimal comma"),
        ("1,234\n2,345\n1,100\n", 1, "noise.decimal"),
        (",a\n" + text(1, before="{},"), 2, "1 column"),
        ("a,b\n" + text(2), 1, "noise.columns"),
        ("time,a\n" + text(1, before="{},"), 2, "1 column"),
    ],
    ids=range(6),
)
def test_refusals(read, content, count, message):
    with pytest.raises(InputError, match=message):
        read(content, count)


def test_options_and_workbooks(read, tmp_path):
    assert read("1,234\n2,345\n1,100\n", 1, decimal="comma")[0] == 1.234
    book = openpyxl.Workbook()
    for row in [["a", "b"], *VALUES.tolist()]:
        book.active.append(row)
    book.save(tmp_path / "w.xlsx")
    np.testing.assert_array_equal(read(None, 1, "w.xlsx", columns="B"), VALUES[:, 1:])


def test_a_header_of_state_names_gives_the_order_and_a_total_is_no_sample(tmp_path):
    (tmp_path / "w.csv").write_text("time,v,x\n" + text(2, before="{},") + "Total,50,60\n")
    plant = {
        "A": np.eye(2),
        "B": np.eye(2),
        "Q": 1,
        "R": 1,
        "states": ["x", "v"],
        "noise": {"samples": str(tmp_path / "w.csv")},
    }
    with pytest.warns(InputWarning, match="line 42 has 'Total'"):
        problem = load_problem(plant | {"constraints": {"state": "x", "upper": 1, "delta": 0.1}})
    np.testing.assert_array_equal(problem.noise.samples, VALUES[:, ::-1])


def headed(folder, header, states=("level", "flow"), **options):
    (folder / "w.csv").write_text(header + "\n" + text(2))
    plant = {"A": np.eye(2) / 2, "B": [1, 1], "Q": 1, "R": 1, "constraints": {"r": 1, "upper": 1, "delta": 0.1}}
    return load_problem(plant | {"states": states, "noise": {"samples": str(folder / "w.csv")} | options}).noise.samples


@pytest.mark.parametrize(
    "header",
    [
        "flow,level_m",
        "flow_lps,level_m",
        "wFlow,wLevel",
        "Flow noise (l/s),Level noise (m)",
        "gust,levle",
        "gust,level",
    ],
)
def test_a_header_in_another_order_is_never_read_by_position(tmp_path, header):
    first, second = header.split(",")
    with pytest.raises(InputError, match="another order.*noise.columns") as caught:
        headed(tmp_path, header)
    assert header != "flow,level_m" or "'level_m' is none" in str(caught.value)
    np.testing.assert_array_equal(headed(tmp_path, header, columns=[second, first]), VALUES[:, ::-1])


def test_a_header_that_agrees_with_the_order_is_read(tmp_path):
    for header in ("level_m,flow", "w level,w flow", "wind,gust"):
        np.testing.assert_array_equal(headed(tmp_path, header), VALUES)
    np.testing.assert_array_equal(headed(tmp_path, "w_x,w_x_dot", ["x", "x_dot"]), VALUES)
    np.testing.assert_array_equal(headed(tmp_path, "x2,x1", None), VALUES[:, ::-1])
    with pytest.warns(InputWarning, match="'rain' is taken for 'flow'"):
        np.testing.assert_array_equal(headed(tmp_path, "level,rain"), VALUES)


@pytest.mark.parametrize("name", ["w.csv", "a", "--decimal"])
def test_a_files_name_does_not_change_its_error(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path(name).write_text("1,234\n2,345\n1,100\n")
    with pytest.raises(InputError, match=f"^{name}: '1,234' .* give noise.decimal point"):
        read_samples(Path(name), 1, [])


@pytest.mark.parametrize(("first", "note"), [("1.5,2.5\n" * 3, "left out 3 row"), ("0;1\n", "header")])
def test_first_rows_that_are_no_samples_are_reported(read, first, note):
    with pytest.warns(InputWarning, match=note):
        np.testing.assert_array_equal(read(first + text(2, ";"), 2), VALUES)
