"""Run another commit's occontrol beside this checkout's."""

import io
import subprocess
import tarfile
from pathlib import Path

from tables import AS_INSTALLED

ROOT = Path(__file__).parents[1]


def unpack_commit(commit: str, folder: Path) -> Path:
    """Write a commit's files to a new folder inside `folder`, and return it."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"Commit {commit} could not be read: {archive.stderr.decode().strip()}")
    source = folder / "commit"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(source, filter="data")
    return source


def environment_for(source: Path, folder: Path) -> dict[str, str]:
    """Return an environment that imports `source`, whichever version is installed."""
    folder.mkdir()
    (folder / "occontrol").symlink_to(source / "occontrol")
    (folder / "occontrol_problems").symlink_to(source / "problems")
    return {**AS_INSTALLED, "PYTHONPATH": str(folder)}
