"""Write a run's controller as C, Python, MATLAB or NumPy."""

import argparse
import sys
from pathlib import Path

from cclqr_gym import Controller, InputError
from cclqr_gym.codegen.formats import FORMATS, export
from cclqr_gym.core.errors import NewerFormatError
from cclqr_gym.core.storage import expand_home, read_json
from cclqr_gym.scripts.cli import main
from cclqr_gym.scripts.common.console import warn
from cclqr_gym.scripts.common.performance import MET
from cclqr_gym.scripts.runs import run_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=expand_home, metavar="RUN_DIR", help="a run folder, or its controller.json")
    parser.add_argument(
        "--out", type=expand_home, required=True, metavar="FILE", help=f"the file to write: {', '.join(FORMATS)}"
    )
    parser.add_argument(
        "--format", type=str.lower, choices=FORMATS.values(), help="the format (default: from FILE's suffix)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def run(args: argparse.Namespace) -> int:
    source = args.source / "controller.json" if args.source.is_dir() else args.source
    if not source.exists():
        raise InputError(f"{source} does not exist; give a folder that train, solve or fit has finished")
    if args.out.exists() and args.out.samefile(source):
        raise InputError(f"{args.out} is the controller itself; choose another --out")
    export(Controller.load(source), args.out, args.format, overwrite=args.overwrite)
    print(f"Wrote {args.out}")
    if objection := _objection(source):
        warn(f"{objection}, so nothing certifies this controller")
    return 0


def _objection(source: Path) -> str:
    """What a controller's run folder says against it, by whichever spelling the file was named."""
    folder = source.parent
    if not (own := folder / "controller.json").exists() or not own.samefile(source):
        return ""
    try:
        results = read_json(folder / "results.json", run_folder.FORMAT)
    except NewerFormatError:
        return "a later release wrote its run's results"
    except InputError:
        return "its run has not finished" if (folder / "run.json").exists() else ""
    if results.get("basis") == "diverges":
        return "its run found that it diverges"
    is_met = (results.get("verdict") or {"met": True})["met"] and results.get("delta_status", MET) == MET
    return "" if is_met else "its run did not show that it keeps delta"


if __name__ == "__main__":
    sys.exit(main(["export", *sys.argv[1:]]))
