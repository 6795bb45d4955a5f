import multiprocessing
import os
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

from aoi_env.base.workers import Failed, Workers

# Its call starts a forked child, one in another session, and one whose parent is gone. They ignore SIGTERM.
STARTS_PROCESSES = """
import atexit, multiprocessing, os, signal, subprocess, sys, time
from functools import partial
from pathlib import Path
from aoi_env.base.workers import Workers

def call(ending):
    atexit.register(Path("flushed").touch)
    forked = multiprocessing.get_context("fork").Process(target=time.sleep, args=(600,))
    forked.start()
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    pids = [os.getpid(), forked.pid, int(subprocess.check_output("sleep 600 >/dev/null & echo $!", shell=True))]
    if ending != "crash":
        pids.append(subprocess.Popen(["sleep", "600"], start_new_session=True).pid)
    print(*pids, flush=True)
    if ending == "crash":
        os._exit(3)
    time.sleep(0 if ending == "return" else 600)

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with Workers(1, reuse=False) as workers:
        print(*workers.as_completed([partial(call, sys.argv[1])]))
"""


def results_of(workers, calls):
    return [result for _, result in sorted(workers.as_completed(calls))]


@pytest.mark.slow
def test_workers_last_and_a_call_that_fails_or_dies_spares_the_others():
    with Workers(2) as workers:
        first, again = (set(results_of(workers, [os.getpid] * 6)) for _ in range(2))
        results = results_of(workers, [partial(abs, -1), partial(os._exit, 3), partial(divmod, 1, 0), partial(abs, -2)])
    assert first == again and len(first - {os.getpid()}) == 2
    assert results[::3] == [1, 2] and all(isinstance(result, Failed) for result in results[1:3])
    assert "code 3" in results[1].reason and results[2].reason.startswith("ZeroDivisionError: ")
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_without_reuse_each_call_has_a_process_of_its_own():
    with Workers(1, reuse=False) as workers:
        assert len(set(results_of(workers, [os.getpid] * 2))) == 2


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs signals and sessions")
@pytest.mark.parametrize("ending", ["return", "crash", "SIGINT", "SIGKILL"])
def test_all_that_a_call_has_started_ends_with_it(tmp_path, ending):
    (tmp_path / "main.py").write_text(STARTS_PROCESSES)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "main.py", ending], cwd=tmp_path, **pipes) as parent:
        pids = [int(word) for word in parent.stderr.readline().split()]
        if ending.startswith("SIG"):
            parent.send_signal(getattr(signal, ending))
        printed = parent.communicate(timeout=60)[0]
    deadline = time.monotonic() + 60
    while any(map(is_running, pids)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert len(pids) >= 3 and ("code 3" in printed) == (ending == "crash")
    assert (tmp_path / "flushed").exists() == (ending == "return")
