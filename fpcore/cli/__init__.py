"""The `fpcore` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from fpcore._version import __version__
from fpcore.cli import demo, estimate, files, fit, info, predict, sample, study
from fpcore.errors import FpcoreWarning, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="fpcore", description="Finite-population inference.")
    parser.add_argument("--version", action="version", version=f"fpcore {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, sample, estimate, fit, predict, study, info):
        name, text = command.__name__.rpartition(".")[2], command.__doc__
        subparser = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        command.configure(subparser)
        subparser.set_defaults(run=command.run)
    options = parser.parse_args(arguments)

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", FpcoreWarning)
            files.check_outputs(options)
            print(options.run(options), flush=True)
    except InputError as error:
        return _fail(str(error), 2)
    except MemoryError:
        return _fail("Out of memory.", 1)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        return 141
    for warning in caught:
        print(f"fpcore: warning: {warning.message}", file=sys.stderr)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"fpcore: error: {message}", file=sys.stderr)
    return status
