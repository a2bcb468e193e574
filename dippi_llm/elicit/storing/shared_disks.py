"""Whether a folder is on a network file system, as a university's home folders usually are."""

import re
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

MOUNT_TABLE = Path("/proc/self/mounts")

_NETWORK = re.compile(
    r"nfs\d?|cifs|smb\w*|afpfs|webdav|afs|lustre|gpfs|beegfs|panfs|wekafs|ceph|9p|drvfs|virtiofs"
    r"|fuse\.(sshfs|glusterfs|ceph.*|gcsfuse|s3fs|rclone|juicefs|drive)"
)
_REMOTE_DRIVE = 4


def is_on_a_network(folder: Path) -> bool:
    folder = folder.resolve()
    if sys.platform == "win32":
        import ctypes

        return ctypes.windll.kernel32.GetDriveTypeW(folder.anchor) == _REMOTE_DRIVE
    # Of several mounts on one folder the last counts, and sorting keeps their order.
    mounts = sorted(_mounts(), key=lambda mount: len(mount[0]))
    kinds = [kind for point, kind in mounts if folder.is_relative_to(point)]
    return bool(kinds and _NETWORK.fullmatch(kinds[-1]))


def _mounts() -> list[tuple[str, str]]:
    """Each mount point with the kind of its file system."""
    with suppress(OSError):
        lines = map(str.split, MOUNT_TABLE.read_text(errors="replace").splitlines())
        return [(point.replace("\\040", " "), kind) for _, point, kind, *_ in lines]
    return _mounts_of_a_mac()


@cache
def _mounts_of_a_mac() -> list[tuple[str, str]]:
    with suppress(OSError, subprocess.SubprocessError):
        listed = subprocess.check_output(["/sbin/mount"], text=True, timeout=5)
        return re.findall(r" on (.+) \((\w+)", listed)
    return []
