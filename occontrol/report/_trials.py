"""The blocks that show how the third check tried to beat a result."""

from typing import TYPE_CHECKING

from ._blocks import Attachment, Block, Table

if TYPE_CHECKING:
    from occontrol.verdict._challenge import Challenge, Tried


def challenge_blocks(challenge: "Challenge") -> list[Block]:
    """Return a table of what was tried, and a sentence on the best gain."""
    if not challenge.tried:
        return []
    rows = [[*one, _outcome(one, challenge.noise)] for one in challenge.tried]
    caption = (
        "Third check: attempts to beat the result on plain floats, within the class's own limits. "
        "Trials are screened roughly, and the most promising are replayed. Gains are relative"
    )
    gains = ["best screened gain", "replayed gain"]
    header = ["trials of", "number", *gains, "outcome"]
    blocks: list[Block] = [Table("challenge", caption, header, rows, dict.fromkeys(gains, ".1e"))]
    noise = f"a gain counts beyond {challenge.noise:.1e}"
    if challenge.better is not None:
        return [
            *blocks,
            f"The result, {challenge.objective:.9g}, is beaten: a feasible control gives "
            f"{challenge.better.objective:.9g}. That gains {challenge.gain:.1e}, and {noise}.",
            Attachment("better.csv", challenge.better.save),
            Attachment("better.json", challenge.better.save),
        ]
    summary = f"None of {challenge.trials} trials beat the result."
    if challenge.gain is not None:
        summary += f" The best replayed gain is {challenge.gain:.1e}, and {noise}."
    return [*blocks, summary]


def _outcome(tried: "Tried", noise: float) -> str:
    if tried.gain is None and tried.screened is None:
        return "none feasible"
    return "better" if tried.gain is not None and tried.gain > noise else "no better"
