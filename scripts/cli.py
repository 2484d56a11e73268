"""The `cclqr` command: pick a subcommand, run it, and turn errors into exit statuses."""

import argparse
import importlib
import sys
import traceback
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from cclqr_gym import InfeasibleError, InputError
from cclqr_gym.core.storage import IS_WINDOWS
from cclqr_gym.core.validation import choice
from cclqr_gym.scripts.common.console import safe_console
from cclqr_gym.scripts.common.exit_status import BAD_INPUT, INTERRUPTED, NOT_MET

# Each names a module with `add_arguments(parser)` and `run(args) -> exit status`. Only the chosen one is imported.
COMMANDS = {
    "train": "learn a controller from interaction alone",
    "solve": "compute the best linear or affine controller from the model",
    "evaluate": "compare controllers on the same noise",
    "fit": "identify a plant from a measured log, and design a controller for it",
    "export": "write a controller as C, Python, MATLAB or NumPy",
    "sweep": "run a grid of methods, multipliers or deltas, and seeds",
    "reproduce": "rerun the paper's study and draw its figures",
}
LONG_PATH = 260 - 20  # Windows' limit, less what a file's name grows by while it is written


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help")


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    # No abbreviations: one that works today would become ambiguous when a flag is added.
    parser = _Parser(prog="cclqr", description="Chance-constrained LQR, with or without a model.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"cclqr-gym {version('cclqr-gym')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        if name in arguments[:1]:
            module = importlib.import_module(f"cclqr_gym.scripts.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run, parser=command)
    args, unknown = parser.parse_known_args(arguments)
    if unknown and not unknown[0].startswith("-"):
        flag = "; a problem comes after --problem" if "--problem" in args.parser._option_string_actions else ""
        args.parser.error(f"{unknown[0]!r} is one argument too many, and follows no flag that takes it{flag}")
    if unknown:
        choice("argument", unknown[0].split("=")[0], args.parser._option_string_actions)
        args.parser.error(f"unknown argument {unknown[0]}")
    return args


def _file_trouble(error: OSError) -> str:
    if not error.filename:
        return str(error.strerror or error)
    trouble = f"cannot write {error.filename}: {error.strerror or error}"
    if IS_WINDOWS and isinstance(error, FileNotFoundError) and len(str(Path(error.filename).absolute())) > LONG_PATH:
        return f"{trouble}. Windows limits a path to 260 characters: choose a shorter --out, or enable long paths"
    return trouble


def _library_at_fault(error: ImportError) -> str | None:
    """The library that is missing or broken, or None if the fault is this package's own."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    half_imported = [frame.f_globals.get("__name__") for frame in frames if frame.f_code.co_name == "<module>"]
    packages = (name.partition(".")[0] for name in (*half_imported, error.name) if name)
    return next((name for name in packages if name != "cclqr_gym" and name not in sys.stdlib_module_names), None)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 done, 2 bad input, 3 the constraint is not met."""
    try:
        with safe_console():
            args = _parse(sys.argv[1:] if arguments is None else arguments)
            return args.run(args)
    except InputError as error:
        status, message = BAD_INPUT, str(error)
    except InfeasibleError as error:
        status, message = NOT_MET, str(error)
    except OSError as error:
        status, message = BAD_INPUT, f"{_file_trouble(error)}. Files saved before are intact"
    except ImportError as error:
        if (library := _library_at_fault(error)) is None:
            raise
        status, message = BAD_INPUT, f"this needs {library}, which cannot be imported ({error}). Install it anew"
    except MemoryError:
        status, message = BAD_INPUT, "there is not enough memory for that; lower the sizes that you asked for"
    except KeyboardInterrupt:
        status, message = INTERRUPTED, "interrupted"
    with safe_console():
        print(f"error: {message}", file=sys.stderr)
    return status
