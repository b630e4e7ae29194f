"""Temporary files and folders that are removed however the process ends. They may hold the user's data."""

import os
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# By default these end Python at once, and run no `finally`.
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_owners: dict[Path, int] = {}  # by process id, since a forked child must leave its parent's files alone


@contextmanager
def temporary_folder() -> Iterator[Path]:
    with removed_afterwards(Path(tempfile.mkdtemp(prefix="survtmle-"))) as folder:
        yield folder


@contextmanager
def removed_afterwards(path: Path) -> Iterator[Path]:
    """Remove the path when the block ends, or the process does. The caller's signal handlers are kept."""
    with ExitStack() as stack:
        _owners[path] = os.getpid()
        stack.callback(_owners.pop, path)
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            for number in _STOP_SIGNALS:
                if signal.getsignal(number) is signal.SIG_DFL:
                    stack.callback(signal.signal, number, signal.signal(number, _remove_all_and_stop))
        # No handler sees SIGKILL. This shell waits for its input to close, which happens when we die.
        with suppress(OSError):  # Windows has no sh
            command = ["sh", "-c", 'read _; rm -rf -- "$1"', "sh", str(path)]
            shell = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
            stack.callback(stack.enter_context(shell).kill)
        stack.callback(remove_path, path)
        yield path


def remove_path(path: Path) -> None:
    with suppress(OSError):  # a failure here must not hide the error that led to it
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _remove_all_and_stop(number: int, _frame: object) -> None:
    for path, owner in list(_owners.items()):
        if owner == os.getpid():
            remove_path(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container survives the signal
