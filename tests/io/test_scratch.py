import os
import signal
import subprocess
import sys
import time

import pytest

from survtmle_spark.io.scratch import temporary_folder

pytestmark = pytest.mark.once
HOLD = """
import os, signal, sys, threading, time
from survtmle_spark.io.scratch import temporary_folder

def hold():
    with temporary_folder() as folder:
        (folder / "columns").write_text("private")
        if sys.argv[1] == "fork" and not os.fork():
            signal.raise_signal(signal.SIGTERM)
        if sys.argv[1] == "fork":
            os.wait()
        print(os.listdir(folder), flush=True)
        time.sleep(60)

if sys.argv[1] == "handler":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
threading.Thread(target=hold).start() if sys.argv[1] == "thread" else hold()
"""


@pytest.mark.parametrize(
    ("how", "stop", "status"),
    [
        ("main", signal.SIGTERM, -signal.SIGTERM),
        ("main", signal.SIGHUP, -signal.SIGHUP),
        ("fork", signal.SIGTERM, -signal.SIGTERM),
        ("handler", signal.SIGTERM, 7),
        ("thread", signal.SIGTERM, -signal.SIGTERM),
        ("main", signal.SIGKILL, -signal.SIGKILL),
    ],
)
def test_a_stopped_process_leaves_no_copy(tmp_path, how, stop, status):
    (temporary := tmp_path / "it's $HOME; *").mkdir()
    script = f"import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL){HOLD}"  # nohup would ignore it
    environment = os.environ | {"TMPDIR": str(temporary)}
    with subprocess.Popen(
        [sys.executable, "-c", script, how], env=environment, stdout=subprocess.PIPE
    ) as job:
        assert job.stdout.readline() == b"['columns']\n"
        job.send_signal(stop)
        assert job.wait() == status
    deadline = time.monotonic() + (20 if how == "thread" or stop == signal.SIGKILL else 0)
    while any(temporary.iterdir()) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not any(temporary.iterdir())


def test_the_signals_are_given_back():
    before = signal.getsignal(signal.SIGTERM)
    with temporary_folder() as outer, temporary_folder() as inner:
        assert outer.is_dir() and inner.is_dir()
    assert signal.getsignal(signal.SIGTERM) is before and not outer.exists() and not inner.exists()


def test_a_run_on_a_csv_that_is_terminated_leaves_no_copy_of_its_columns(tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    (tmp_path / "t.csv").write_text("a,y\n" + "0,1\n1,2\n" * 50)
    script = (
        "import sys, time\n"
        "from survtmle_spark import api, cli\n"
        "api.run_estimate = lambda *_: (print(flush=True), time.sleep(60))\n"
        "cli.main(['run', '--exposure=a', '--outcome=y', '--engine=embedded', '--input', sys.argv[1]])\n"
    )
    command, environment = [sys.executable, "-c", script, tmp_path / "t.csv"], {"TMPDIR": str(temporary)}
    with subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        assert any(path.is_file() for path in temporary.rglob("*"))
        job.terminate()
    assert job.returncode == -signal.SIGTERM and not any(temporary.iterdir())
