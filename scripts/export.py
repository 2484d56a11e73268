"""Write a run's controller as C, Python, MATLAB or NumPy."""

import argparse
import sys
from pathlib import Path

from cclqr_gym import Controller, InputError
from cclqr_gym.codegen.formats import FORMATS, export
from cclqr_gym.scripts.cli import main


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="RUN_DIR", help="a run folder, or its controller.json")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help=f"the file to write: {', '.join(FORMATS)}"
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
    return 0


if __name__ == "__main__":
    sys.exit(main(["export", *sys.argv[1:]]))
