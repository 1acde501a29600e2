"""Every command, argument and option has help in whole sentences."""

import argparse
import re

import pytest

from fpcore.cli import _parser, main

TOP = _parser()
[COMMANDS] = [action for action in TOP._actions if isinstance(action, argparse._SubParsersAction)]


def is_sentence(text):
    return bool(text and re.fullmatch(r"[A-Z]\S*( \S+){3,}\.", text))


@pytest.mark.parametrize("name", ["", *COMMANDS.choices])
def test_nothing_lacks_help(name, capsys):
    parser = COMMANDS.choices.get(name, TOP)
    assert is_sentence(parser.description)
    arguments = [action for action in parser._actions if action is not COMMANDS]
    assert [action.dest for action in arguments if not is_sentence(action.help)] == []
    with pytest.raises(SystemExit, match="0"):
        main([*name.split(), "--help"])
    assert capsys.readouterr().out.startswith(f"usage: fpcore {name}")
