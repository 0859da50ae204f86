"""Sections as Markdown, without their figures and files."""

import re
from collections.abc import Sequence

from ._blocks import Block, Heading, Maths, Preformatted, Section, Table
from ._text import block_text

# An underscore within a word is no emphasis, and names are full of them.
_MARKUP = re.compile(r"[\\`*\[\]<>|$~&#]|(?<![^\W_])_|_(?![^\W_])")


def markdown(title: str, sections: Sequence[Section], command: str) -> str:
    """A page that says which command made it."""
    parts = [f"# {_escaped(title)}", "Made by:", _fenced(f"$ {command}", "console")]
    for section in sections:
        parts.append(f"## {_escaped(': '.join(filter(None, [section.title, section.verdict])))}")
        parts.append(_escaped(section.summary))
        parts.append("\n".join(f"- Warning: {_escaped(text)}" for text in section.warnings))
        parts += map(_block, section.blocks)
    return "\n\n".join(filter(None, parts))


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def _fenced(text: str, language: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}\n{fence}"


def _block(block: Block) -> str:
    if isinstance(block, str):
        return _escaped(block)
    if isinstance(block, Heading):
        return f"### {_escaped(block.text)}"
    if isinstance(block, Maths | Preformatted):
        return _fenced(block_text(block), "text")
    if not isinstance(block, Table):
        return ""
    head, *rows = ([*map(_escaped, row)] for row in [block.header, *block.cells(None)])
    rule = ["---:" if numeric else "---" for numeric in block.numeric()]
    lines = (f"| {' | '.join(row)} |" for row in [head, rule, *rows])
    return f"{_escaped(block.caption)}:\n\n" + "\n".join(lines)
