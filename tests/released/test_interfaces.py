"""The names, arguments and flags of every release are still there.

The folders beside this file were made by the releases that they are named for. Never edit or
regenerate them.
"""

import inspect
import json
from pathlib import Path

import pytest

import occontrol as oc
from occontrol.cli._main import _parsed

RELEASES = ("c4c1d3c", "7e20b40")


def promised(part):
    """One test case for each entry of this part of each release's interface.json."""
    cases = []
    for release in RELEASES:
        interface = json.loads((Path(__file__).parent / release / "interface.json").read_text())
        for name, words in interface[part].items():
            public = [word for word in words if word != "unknown" and not word.startswith("_")]
            cases.append(pytest.param(name, public, id=f"{release}-{name}"))
    return cases


@pytest.mark.parametrize(("name", "arguments"), promised("names"))
def test_every_public_name_takes_its_arguments(name, arguments):
    assert name in oc.__all__
    item = getattr(oc, name)
    if not arguments:
        assert inspect.isclass(item)
        return
    parameters = inspect.signature(item.__init__ if inspect.isclass(item) else item).parameters
    now = [p for p in parameters.values() if p.name != "self"]
    assert set(arguments) <= {p.name for p in now}
    positional = [p.name for p in now if p.kind is not p.KEYWORD_ONLY][: len(arguments)]
    kept = [word for word in positional if word in arguments]
    assert positional[: len(kept)] == arguments[: len(kept)]
    added = [p for p in now if p.name not in arguments]
    assert all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in added)


@pytest.mark.parametrize(("command", "flags"), promised("commands"))
def test_every_command_takes_its_flags(command, flags, capsys):
    _parsed([command, "--help"])
    listed = {word.strip("[],") for word in capsys.readouterr().out.split()}
    assert set(flags) <= listed
