"""Only what learns, or acts as a Stable-Baselines3 policy, needs that library and torch."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from cclqr_gym.scripts import export

EXAMPLES = Path(__file__).parents[2] / "examples"
# Runs the commands in its arguments as if neither were installed, and prints their statuses last.
WITHOUT = """
import json, sys
from importlib.machinery import PathFinder

MISSING = ("stable_baselines3", "stable-baselines3", "torch")

class Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, *rest):
        return None if name in MISSING else super().find_spec(name, *rest)

    @staticmethod
    def find_distributions(context):
        return () if context.name in MISSING else PathFinder.find_distributions(context)

sys.meta_path[sys.meta_path.index(PathFinder)] = Finder
from cclqr_gym.scripts.cli import main
print([main(command) for command in json.loads(sys.argv[1])])
"""


@pytest.mark.slow
def test_designs_need_neither_and_the_rest_says_which_it_needs(tmp_path):
    designs = [
        ["solve", "--out", "o"],
        ["export", "o", "--out", "law.h"],
        ["evaluate", "o/controller.json", "lqr", "clqr", "--steps", "1000"],
        ["fit", str(EXAMPLES / "oven.csv"), "--problem", str(EXAMPLES / "oven_task.toml"), "--affine"],
    ]
    others = [["train", "--steps", "1e5"], ["evaluate", "mpc"], ["evaluate", "model.zip"]]
    command = [sys.executable, "-c", WITHOUT, json.dumps(designs + others)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.stdout.endswith("[0, 0, 0, 0, 2, 2, 2]\n") and done.stderr.count("error: this needs") == 3, done.stderr
    versions = json.loads((tmp_path / "o" / "run.json").read_text())["versions"]
    assert versions["torch"] is None and versions["numpy"]


def test_a_broken_library_is_named_but_a_fault_of_ours_is_not_hidden(cclqr, monkeypatch, tmp_path):
    (tmp_path / "broken_library.py").write_text("from os import nothing")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(export, "run", lambda args: __import__(args.source.name))
    status, _, err = cclqr("export", "broken_library", "--out", "c.h")
    assert status == 2 and "this needs broken_library, which cannot be imported (cannot import name 'nothing'" in err
    with pytest.raises(ImportError):
        cclqr("export", "cclqr_gym.nothing", "--out", "c.h")
