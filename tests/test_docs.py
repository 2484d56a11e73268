"""The manual's `python` and `sh` blocks and the examples must run, and its links must lead somewhere."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_script(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
    return runpy.run_path(str(arguments[0]), run_name="__main__")


@pytest.mark.slow
@pages
def test_snippets(page, cclqr, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    namespace, text = {}, page.read_text("utf-8")
    for name, content in re.findall(r"Save this as `(.+?)`.*?```\w+\n(.*?)```", text, re.S):
        Path(name).write_text(content, "utf-8")
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(code, namespace)
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "python":
                run_script(monkeypatch, *arguments)
            else:
                status, _, errors = cclqr(*arguments)
                assert (program, status) == ("cclqr", 0), f"{line}: {errors}"
    if page.name == "README.md":  # its PPO closes 95 % of the distance from a zero action's gap of 314 %
        assert namespace["evaluate_agent"](namespace["model"], namespace["env"], 20_000).gap < 0.05 * 3.14


@pages
def test_links(page):
    prose = re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text("utf-8").lower()


@pytest.mark.slow
@pytest.mark.parametrize("example", ["stock_ppo.py", "lagrangian_ppo.py"])
def test_ppo_improves_on_a_zero_action(example, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert run_script(monkeypatch, ROOT / "examples" / example, 6000)["found"].cost < 0.85 * 343


def test_the_safe_rl_example_sees_the_risk_as_its_cost(monkeypatch):
    costs = run_script(monkeypatch, ROOT / "examples" / "safe_rl.py")["costs"]
    assert sum(costs) / len(costs) == pytest.approx(0.1, abs=0.015)
