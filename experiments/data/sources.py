"""Where data come from: the user's folder, or one checked download into the cache."""

import hashlib
import http.client
import os
import shutil
import tempfile
import urllib.request
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import platformdirs
from tqdm import tqdm

from experiments.common.report import UsageError
from experiments.data import files


class Download(NamedTuple):
    """A file to fetch. The checksum is of its unpacked contents, so compression cannot alter it."""

    url: str
    contents: Sequence[str]
    sha256: str


def cache() -> Path:
    return platformdirs.user_cache_path("krylax")


def chosen_folder(data_dir: Path | None) -> Path | None:
    folder = data_dir or os.environ.get("KRYLAX_DATA")
    return Path(folder).expanduser() if folder else None


def fetch(download: Download, folder: Path) -> None:
    """Puts the file into `folder` whole and verified, or not at all."""
    folder.mkdir(parents=True, exist_ok=True)
    name = download.url.rsplit("/", 1)[-1]
    # Beside the folder, so that a killed download is never found as data.
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix="partial-") as scratch:
        partial = Path(scratch, name)
        with (
            urllib.request.urlopen(download.url, timeout=30) as reply,
            partial.open("wb") as out,
            tqdm.wrapattr(reply, "read", reply.length, desc=name, disable=None) as stream,
        ):
            shutil.copyfileobj(stream, out)
        found = files.find(partial, download.contents)
        content = b"".join(found[part].content for part in download.contents if part in found)
        if hashlib.sha256(content).hexdigest() != download.sha256:
            raise UsageError("its checksum is wrong")
        partial.replace(folder / name)


def obtain(
    title: str, names: Sequence[str], downloads: Sequence[Download], data_dir: Path | None
) -> dict[str, files.File]:
    """The named files, from the chosen folder, or without one from the cache."""
    chosen = chosen_folder(data_dir)
    folder = chosen or cache() / title.lower()
    found, reason = files.find(folder, names), ""
    for download in [] if chosen else downloads:
        if any(name not in found for name in download.contents):
            try:
                fetch(download, folder)
            except (OSError, http.client.HTTPException, UsageError) as error:
                reason = f"Could not download {download.url}: {error}.\n"
                break
            found = files.find(folder, names)
    if missing := [name for name in names if name not in found]:
        raise UsageError(
            f"{reason}{title} is incomplete. Put {', '.join(missing)} into {folder}, packed or "
            "not, or point --data-dir or KRYLAX_DATA at the folder that has them."
            + "".join(f"\n  {download.url}" for download in downloads)
        )
    return found
