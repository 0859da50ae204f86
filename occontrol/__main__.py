"""The `occontrol` program, and `python -m occontrol`."""

from typing import NoReturn

from occontrol.cli._imports import defer_interrupts_during_imports


def start() -> NoReturn:
    """Load the command line and run it. Ctrl-C while it loads is reported like any other."""
    defer_interrupts_during_imports()
    interrupted = False
    try:
        from occontrol.cli._main import console
    except KeyboardInterrupt:
        from occontrol.cli._main import console  # the first import ended before this was raised

        interrupted = True
    console(interrupted)


if __name__ == "__main__":
    start()
