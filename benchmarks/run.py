"""Measure each row beside its peer or target, and print Markdown tables: python benchmarks/run.py [SECTION ...]"""

import importlib
import os
import platform
import sys

SECTIONS = (
    "speed",
    "mpc",
    "peers",
    "scaling",
    "accuracy",
    "confidence",
    "any_noise",
    "why_learn",
    "plants",
    "generator",
    "learners",
    "sensors",
    "sysid",
    "simulators",
    "tasks",
    "custom",
    "fit",
    "fit_memory",
)


def main(sections: list[str]) -> None:
    # One core for both sides of every comparison. This must come before NumPy and torch are loaded.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if unknown := set(sections) - set(SECTIONS):
        sys.exit(f"unknown section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for section in sections or SECTIONS:
        print(f"\n## {section}\n\n| work | here | against | outcome |\n|---|---|---|---|", flush=True)
        for row in importlib.import_module(section).measure():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
