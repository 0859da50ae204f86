"""Messages name Python's keyword arguments. At the command line they must name its options."""

import re
from collections.abc import Collection

_READER = re.compile(r"read_data\(path, ([^()]*)\)")
_KEYWORD = re.compile(
    r"""(?<![\w'"=(/\\.-])([a-z_]+)=('[^']*'|"[^"]*"|\{[^{}]*\}|\[[^\]]*\]|\d+(?:\.\d+)?|(?!\S)|(?=[.,]))"""
)
_FLAGS = {"columns": "--column", "weights": "--weight", "ranges": "--range"}


def in_command_terms(message: str, flags: Collection[str]) -> str:
    """`spread=0.2` becomes `--spread 0.2`, if the command has that option."""

    def option(match: re.Match[str]) -> str:
        name, value = match.groups()
        flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
        if flag not in flags:
            return match[0]
        if value.startswith(("{", "[")):
            value = re.sub(r"""[{}\[\]"' ]""", "", value).replace(":", "=")
        return f"{flag} {value}".strip()

    if "--decimal" in flags:
        message = _READER.sub(lambda match: match[1].replace("', ", "' "), message)
    return _KEYWORD.sub(option, message)
