"""Removes the names of the user, the host and their folders from the messages in a report."""

from __future__ import annotations

import contextlib
import getpass
import os
import platform
import re
import sys
from pathlib import Path

# The folders of an absolute path, which leaves its last name.
_FOLDERS = re.compile(r"""(?<![\w./\\])(?:~|[A-Za-z]:)?[/\\]+(?:[^\s/\\'":,()]+[/\\]+)+""")


def without_names(text: str) -> str:
    """Returns a message or a traceback that does not say whose machine it comes from.

    A module's file keeps its path within its package, and any other file only its own name.
    """
    roots = {*sys.path, str(Path(__file__).parents[2])}
    for root in sorted(filter(_is_folder_path, roots), key=len, reverse=True):
        text = re.sub(rf"(?<![\w./\\]){re.escape(root + os.sep)}", "", text)
    home = os.path.expanduser("~")
    homes = {home, os.path.realpath(home)} if _is_folder_path(home) else set()
    for path in sorted(homes, key=len, reverse=True):
        for spelling in path, repr(path)[1:-1]:
            text = text.replace(spelling, "~")
    text = _FOLDERS.sub(".../", text)
    host = platform.node()
    names = {host: "HOST", host.partition(".")[0]: "HOST"}
    names |= {os.path.basename(path): "USER" for path in homes}
    with contextlib.suppress(KeyError, OSError):  # a container's user may have no name
        names[getpass.getuser()] = "USER"
    for name in sorted(filter(None, names), key=len, reverse=True):
        whole_word = rf"(?<![^\W_]){re.escape(name)}(?![^\W_])"
        text = re.sub(whole_word, f"<{names[name]}>", text, flags=re.IGNORECASE)
    return text


def _is_folder_path(path: str) -> bool:
    """Whether a path is absolute, and is more than the root of the file system."""
    return os.path.isabs(path) and os.path.dirname(path) != path
