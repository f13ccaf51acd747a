"""How many cores this process can really use, in a container too."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def usable_cores() -> int:
    """The cores that the process may run on, or fewer if a control group rations its CPU time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The tightest quota, in cores, of this process's Linux control groups. Infinite if none."""
    try:
        return min(map(_quota_in, _group_folders(root)), default=math.inf)
    except (OSError, ValueError):  # no /proc, as on macOS and Windows
        return math.inf


def _group_folders(root: Path) -> Iterator[Path]:
    """The folders of the process's groups and of those above them, whose limits hold too."""
    groups = {}
    for line in (root / "proc/self/cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        mount, _, filesystem = line.partition(" - ")
        if (group := groups.get(filesystem.partition(" ")[0])) is not None:
            mounted_group, mount_point = mount.split()[3:5]  # a container mounts its own group only
            inside = group.is_relative_to(mounted_group)
            below = group.relative_to(mounted_group) if inside else PurePosixPath()
            yield from (root / mount_point.lstrip("/") / part for part in (below, *below.parents))


def _quota_in(folder: Path) -> float:
    """Version 2 has both numbers in one file, and "max" for none. Version 1 has −1 for none."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
        except (OSError, ValueError):
            continue
        if quota > 0 and period > 0:
            return quota / period
    return math.inf
