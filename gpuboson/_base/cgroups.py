"""Finds this process's control groups, through which Linux limits a job's cores and memory."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def cgroup_folders(controller: str, root: Path = Path("/")) -> list[Path]:
    """Returns the folders whose limits apply to this process: its own group's and those above it.

    Both versions of cgroups are searched, since a machine may use them side by side. Some of the
    folders may not exist.

    Args:
        controller: "cpu" or "memory".
        root: where the file system starts.
    """
    folders = [root / "sys/fs/cgroup", root / "sys/fs/cgroup" / controller]
    for line in _lines(root / "proc/self/cgroup"):
        with contextlib.suppress(ValueError):
            _, names, path = line.split(":", 2)
            controllers = names.split(",") if names else []  # version 2 names none
            if controllers and controller not in controllers:
                continue
            group = PurePosixPath(path)
            for mount_point, mounted_group in _mounts(root, controllers):
                if group.is_relative_to(mounted_group):
                    relative = group.relative_to(mounted_group)
                    folders += [mount_point / part for part in (relative, *relative.parents)]
    return list(dict.fromkeys(folders))


def _mounts(root: Path, controllers: list[str]) -> Iterator[tuple[Path, str]]:
    """Yields each place where a hierarchy may be mounted, and the group that is seen there."""
    for usual_name in ",".join(controllers), ",".join(reversed(controllers)), *controllers:
        yield root / "sys/fs/cgroup" / usual_name, "/"
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, file_system = (half.split() for half in line.partition(" - "))
        if len(mount) < 5 or len(file_system) < 3:
            continue
        kind, options = file_system[0], file_system[2].split(",")
        if kind == ("cgroup" if controllers else "cgroup2") and set(controllers) <= set(options):
            yield root / mount[4].lstrip("/"), mount[3]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:  # not Linux
        return []
