"""Where a reader of the page can get this software."""

import json
import re
import subprocess
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

CLONE = Path(__file__).resolve().parents[2]
REMOTE = (
    r"(?:(?:https|ssh)://(?:[^/]*@)?|[\w.-]+@)(?P<host>[\w-]+(?:\.[\w-]+)+)[:/](?P<path>(?!\d+/)[\w~./-]+?)(?:\.git)?/?"
)


def repository() -> str:
    """The web address of the repository that this copy was cloned or installed from, or '' if that is not known."""
    return web_address(_remote_of_clone() or _installed_from())


def web_address(remote: str) -> str:
    """The page of a git remote, without any user's name or password. A folder, or a host with a port, gives ''."""
    found = re.fullmatch(REMOTE, remote.strip())
    return f"https://{found['host']}/{found['path']}" if found else ""


def _remote_of_clone() -> str:
    if (CLONE / ".git").exists() and (CLONE / "notebooks").is_dir():
        with suppress(OSError):  # git may be missing
            words = ["git", "config", "--get", "remote.origin.url"]
            return subprocess.run(words, cwd=CLONE, capture_output=True, text=True, errors="replace").stdout
    return ""


def _installed_from() -> str:
    """pip records the address when it installs from git."""
    with suppress(PackageNotFoundError, ValueError):
        record = json.loads(distribution("tvpatlak").read_text("direct_url.json") or "{}")
        if "vcs_info" in record:
            return record["url"]
    return ""
