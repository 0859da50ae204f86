"""Write a report into a folder: report.html, with its figures, tables and data beside it."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path

from occontrol.files._files import FilePath, as_path, write_bytes, write_csv, write_text
from occontrol.files._staging import Staging, staging
from occontrol.parallel._forks import in_order
from occontrol.problem._errors import InputError
from occontrol.problem._problem import Problem

from ._blocks import Attachment, Block, Maths, Plot, Records, Section, Table
from ._canvas import FORMATS, drawn, image, prepare_figures
from ._html import page
from ._labels import Naming
from ._ownership import REPORT, checksum, earlier_files, record, replaceable

_FILE_SUFFIXES = {f".{kind}" for kind in (*FORMATS, "html", "json", "csv", "tex", "py")}
_LONGEST_PART = 60  # characters, of a prefix or a name


def check_folder(path: FilePath) -> Path:
    """Find out now, leaving nothing behind, whether a report can be written there."""
    folder = as_path(path)
    with _explained(folder):
        if not folder.is_dir() and (folder.exists() or folder.suffix.lower() in _FILE_SUFFIXES):
            raise InputError(f"{path} names a file, but the report needs a folder, such as out.")
        with staging(folder):
            earlier_files(folder)
        if (folder / REPORT).exists():
            (folder / REPORT).open("r+b").close()
    return folder


def prepare_report() -> None:
    """Load what a report needs, which can be done while other processes solve."""
    prepare_figures()
    page("", [], "", {}, [])
    from occontrol.symbolic import _printing  # noqa: F401

    from . import _mathml  # noqa: F401


def write_report(
    folder: Path,
    title: str,
    sections: Sequence[Section],
    *,
    formats: Sequence[str] = ("png",),
    command: str = "",
    problem: Problem | None = None,
    progress: Callable[[str], None] = lambda message: None,
    inputs: Collection[str] = (),
    warn: Callable[[str], None] = lambda message: None,
) -> list[Path]:
    """Write everything and list it, report.html first. A failure leaves an earlier report whole.

    Only an earlier report's files are replaced, and none of the `inputs`. A file whose name is
    taken by any other gets a number, and `warn` is told. A block's name may start with subfolders.
    The `problem` gives figures its symbols and units.
    """
    with _explained(folder), staging(folder) as stage:
        report = _Draft(folder, stage, sections, inputs)
        report.write_numbers()
        try:
            report.write_figures(formats, Naming.of(problem), progress)
        except BaseException:
            # Figures are slow and often interrupted. With no report to spare, keep the numbers.
            if not (folder / REPORT).exists():
                with suppress(InputError, OSError):
                    report.publish(title, command)
            raise
        report.publish(title, command)
    for wanted, chosen in report.renamed.items():
        warn(f"{folder / wanted} was left as it is. The report's own is {folder / chosen}.")
    return [folder / REPORT, *(folder / name for names in report.files for name in names)]


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    """Name the report in a failure of the file system, and not one of its hidden drafts."""
    try:
        yield
    except (InputError, OSError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        reason = cause.strerror or cause
        raise InputError(f"Cannot write the report in {folder}: {reason}.") from cause


class _Draft:
    """A report's files on their way into its folder."""

    def __init__(
        self, folder: Path, stage: Staging, sections: Sequence[Section], inputs: Collection[str]
    ) -> None:
        self.folder, self.stage, self.sections = folder, stage, sections
        self.earlier = earlier_files(folder)
        self.replaceable = replaceable(folder, self.earlier, inputs)
        self.blocks = [(k, block) for k, section in enumerate(sections) for block in section.blocks]
        self.files: list[list[str]] = [[] for _ in sections]
        self.images: dict[int, bytes] = {}
        self.renamed: dict[str, str] = {}
        self.taken = {REPORT}  # in lower case, for file systems that ignore it

    def write_numbers(self) -> None:
        for k, block in self.blocks:
            for name, write in _data_files(block).items():
                with self._file(k, name) as path:
                    write(path)

    def write_figures(
        self, formats: Sequence[str], naming: Naming, progress: Callable[[str], None]
    ) -> None:
        plots = [(k, block) for k, block in self.blocks if isinstance(block, Plot)]
        kinds = list(dict.fromkeys(["png", *formats]))

        def images(number: int, plot: Plot, report: Callable[[str], None]) -> dict[str, bytes]:
            report(f"figure {number} of {len(plots)}")
            figure = drawn(plot.draw, naming=naming)
            return {kind: image(figure, kind) for kind in kinds}

        if len(plots) > 1:
            prepare_figures()
        jobs = [partial(images, number, plot) for number, (_, plot) in enumerate(plots, 1)]
        for contents, (k, plot) in zip(in_order(jobs, progress), plots, strict=True):
            if contents is not None:  # or it was interrupted
                self.images[id(plot)] = contents["png"]
                for kind in formats:
                    with self._file(k, f"{plot.name}.{kind}") as path:
                        write_bytes(path, contents[kind])

    def publish(self, title: str, command: str) -> None:
        names = [name for names in self.files for name in names]
        checksums = self.earlier | {name: checksum(self.stage.draft(name)) for name in names}
        text = page(title, self.sections, command, self.images, self.files)
        write_text(self.stage.draft(REPORT), text + record(checksums))
        self.stage.publish([*names, REPORT])

    @contextmanager
    def _file(self, k: int, name: str) -> Iterator[Path]:
        """The path to write to. The file joins section k once it is written."""
        for candidate in _safe_names(self.sections[k].prefix, name):
            if candidate.lower() in self.taken:
                continue
            self.taken.add(candidate.lower())
            if candidate in self.replaceable or not os.path.lexists(self.folder / candidate):
                break
            self.renamed[candidate] = ""
        self.renamed = {wanted: chosen or candidate for wanted, chosen in self.renamed.items()}
        yield self.stage.draft(candidate)
        self.files[k].append(candidate)


def _data_files(block: Block) -> dict[str, Callable[[Path], None]]:
    from ._latex import table_latex

    if isinstance(block, Attachment):
        return {block.name: block.write}
    if isinstance(block, Records):
        return {f"{block.name}.csv": lambda path: write_csv(path, block.header, block.rows())}
    if isinstance(block, Table):
        return {
            f"{block.name}.csv": lambda path: write_csv(path, block.header, block.rows),
            f"{block.name}.tex": lambda path: write_text(path, table_latex(block)),
        }
    if isinstance(block, Maths) and block.name:
        return {f"{block.name}.tex": lambda path: write_text(path, block.sheet.latex())}
    return {}


def _safe_names(prefix: str, name: str) -> Iterator[str]:
    """The name as any file system takes it, and then the same with 2, 3 and so on."""
    *folders, file = name.split("/")
    stem, _, suffix = file.rpartition(".")
    prefix = "" if prefix.strip("-") == stem else prefix
    base = "-".join(filter(None, map(_safe, (prefix, stem)))) or "file"
    path = "/".join([*filter(None, map(_safe, folders)), base])
    yield f"{path}.{suffix}"
    yield from (f"{path}-{number}.{suffix}" for number in count(2))


def _safe(words: str) -> str:
    plain = re.sub(r"[^A-Za-z0-9_]+", "-", unicodedata.normalize("NFKD", words))
    return plain[:_LONGEST_PART].strip("-")
