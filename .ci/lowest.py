"""Print pip constraints that pin every dependency in pyproject.toml to the lowest version that it declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
groups = project["optional-dependencies"]
extras = [line for name, lines in groups.items() if name not in ("dev", "benchmarks") for line in lines]
partners = [line for line in groups["dev"] if line.startswith("sb3-contrib")]
for requirement in project["dependencies"] + extras + partners:
    name, version = re.findall(r"^([\w-]+).*?>=([\d.]+)", requirement)[0]
    print(f"{name}=={version}")
