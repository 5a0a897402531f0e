"""Keeps two runs from writing to one folder."""

import errno
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from fegf.errors import InputError, notify

#: What `flock` answers on NFS without its lock daemon, on Lustre mounted without locks, and on some shares.
NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL}


@contextmanager
def sole_writer(folder: Path, lock_file: Path) -> Iterator[None]:
    """The system drops the lock with the process, so a run that was killed can be resumed at once.

    A marker file would outlive a killed job, so where there are no locks the run goes without one.
    """
    if not _has_locks(lock_file.parent):
        notify(f"the file system of {folder} has no locks. Take care that no other run writes there.")
        yield
        return
    try:
        held = FileLock(lock_file, timeout=0).acquire()
    except Timeout:
        raise InputError(f"another run is writing to {folder}. Stop it, or choose another folder.") from None
    with held:
        yield


def _has_locks(folder: Path) -> bool:
    """By its version, filelock takes their absence for another holder, raises, or turns to a marker file."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.NamedTemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in NO_LOCKS
    return True
