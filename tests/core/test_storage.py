import csv

from cclqr_gym.core.storage import write_csv


def test_text_in_a_csv_is_not_a_formula(tmp_path):
    write_csv(tmp_path / "t.csv", [{"text": "=1+1", "number": -2.0}])
    assert list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines())) == [{"text": "'=1+1", "number": "-2.0"}]
