"""The blocks that show how the third check tried to beat a result."""

from typing import TYPE_CHECKING

from ._blocks import Attachment, Block, Table

if TYPE_CHECKING:
    from occontrol.verdict._challenge import Challenge


def challenge_blocks(challenge: "Challenge") -> list[Block]:
    """Return a table of what was tried, and a sentence on the best gain."""
    if not challenge.tried:
        return []
    rows = [
        [one.kind, one.trials, one.gain, _outcome(one.gain, challenge.noise)]
        for one in challenge.tried
    ]
    caption = (
        "Third check: attempts to beat the result on plain floats, within the class's own limits. "
        "Gains are relative, and those within the noise are estimates"
    )
    header = ["trials of", "number", "best gain", "outcome"]
    blocks: list[Block] = [Table("challenge", caption, header, rows, {"best gain": ".1e"})]
    if challenge.better is not None:
        return [
            *blocks,
            f"The result, {challenge.objective:.9g}, is beaten: a feasible control gives "
            f"{challenge.better.objective:.9g}, and the noise is {challenge.noise:.0e}.",
            Attachment("better.csv", challenge.better.save),
            Attachment("better.json", challenge.better.save),
        ]
    if challenge.gain is None:
        return [*blocks, f"None of {challenge.trials} trials kept to the constraints."]
    return [
        *blocks,
        f"None of {challenge.trials} trials beat the result. The best gain is "
        f"{challenge.gain:.1e}, and the noise is {challenge.noise:.0e}.",
    ]


def _outcome(gain: float | None, noise: float) -> str:
    if gain is None:
        return "none feasible"
    if gain > noise:
        return "better"
    return "worse" if gain < -noise else "within the noise"
