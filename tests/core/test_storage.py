import csv

from cclqr_gym.core.storage import csv_bytes


def test_text_in_a_csv_is_not_a_formula():
    text = csv_bytes([{"text": "=1+1", "number": -2.0}]).decode()
    assert list(csv.DictReader(text.splitlines())) == [{"text": "'=1+1", "number": "-2.0"}]
