"""The `fpcore` command."""

import argparse
import os
import resource
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fpcore._version import __version__
from fpcore.errors import FpcoreWarning, InputError


class _Terminated(KeyboardInterrupt):
    """A signal asked the command to stop. It unwinds as Ctrl-C does, so scratch files go."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status.

    The status is 0 for success, 2 for wrong input, 1 if memory runs out, and 128 plus the signal's
    number after a signal or a closed pipe.
    """
    _spare_address_space()
    # The commands load pandas and with it Arrow, which then chooses its allocator for good.
    from fpcore.cli import files

    options = _parser().parse_args(arguments)
    options.caught = []
    try:
        # The command owns its process, so it may gather the warnings of every thread.
        with _unwinding_on_signals(), warnings.catch_warnings(record=True) as options.caught:
            warnings.simplefilter("default", FpcoreWarning)
            files.check_outputs(options)
            print(options.run(options), flush=True)
    except InputError as error:
        return _finish(options, 2, str(error))
    except MemoryError:
        return _finish(options, 1, "Out of memory.")
    except _Terminated as stop:
        return 128 + int(stop.args[0])
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        return _finish(options, 141)
    return _finish(options, 0)


def _spare_address_space() -> None:
    """Under `ulimit -v`, keep Arrow from reserving 1 GB that libraries loaded later would need."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit != resource.RLIM_INFINITY:
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def _parser() -> argparse.ArgumentParser:
    """Build the parser. Each command is a module, whose docstring is its help."""
    from fpcore.cli import check, demo, estimate, fit, info, predict, sample, study

    parser = argparse.ArgumentParser(
        prog="fpcore",
        description="Draw samples, and estimate the totals, means and distributions of a finite "
        "population. Each command has its own --help.",
        add_help=False,
    )
    _add_help(parser)
    parser.add_argument(
        "--version",
        action="version",
        version=f"fpcore {__version__}",
        help="Show the version and exit.",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, sample, estimate, fit, predict, check, study, info):
        name = command.__name__.rpartition(".")[2]
        text = command.__doc__
        subparser = commands.add_parser(
            name, help=text, description=text, allow_abbrev=False, add_help=False
        )
        _add_help(subparser)
        command.configure(subparser)
        subparser.set_defaults(run=command.run, command=name)
    return parser


def _add_help(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-h", "--help", action="help", help="Show this help and exit.")


def _finish(options: argparse.Namespace, status: int, error: str | None = None) -> int:
    """Print the command's warnings and any error, and return the exit status."""
    from fpcore.cli import records

    for message in records.warnings_so_far(options):
        print(f"fpcore: warning: {message}", file=sys.stderr)
    if error is not None:
        print(f"fpcore: error: {error}", file=sys.stderr)
    return status


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into an exception, unless the caller handles or ignores them."""
    process = os.getpid()
    numbers = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():
        numbers = []

    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # A second signal ends the process at once.
        if os.getpid() != process:  # A forked worker leaves the cleaning to its parent.
            signal.raise_signal(number)
        raise _Terminated(number)

    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
