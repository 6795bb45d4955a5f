"""When the machine or the user interferes, the message names the cause and nothing is lost."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from agents.locks import HOLDER, check_free, exclusive
from agents.runs import load_run
from aoi_env import InputError

STORED = Path(__file__).parents[1] / "data" / "format-1"
posix = pytest.mark.skipif(os.name != "posix", reason="it needs signals and resource limits")


def start(*words, **keywords):
    return subprocess.Popen([sys.executable, "-m", "aoi_cli", *words], stderr=subprocess.PIPE, text=True, **keywords)


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_free(folder):
    try:
        check_free(folder)
    except InputError:
        return False
    return True


@posix
@pytest.mark.parametrize(("name", "code"), [("SIGKILL", -9), ("SIGINT", 130)])
@pytest.mark.slow
def test_the_workers_of_a_sweep_end_with_it(tmp_path, name, code):
    folder = tmp_path / "runs" / "S3" / "ppo-seed0"
    # A job in the background inherits an ignored SIGINT.
    heed = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with start("sweep", "S3", "--seeds", "1", "--steps", "1000000000", cwd=tmp_path, **heed) as sweep:
        wait_until((folder / HOLDER).exists)
        sweep.send_signal(getattr(signal, name))
        errors = sweep.communicate(timeout=60)[1]
    assert sweep.returncode == code and "Traceback" not in errors
    wait_until(lambda: is_free(folder))


def test_a_held_folder_is_refused_with_the_name_of_its_holder(aoi):
    with exclusive(Path("run")):
        assert f"process {os.getpid()} on " in aoi("train", "S3", "--out", "run", code=2)
    assert is_free(Path("run"))


@posix
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_folder_is_held_only_while_its_holder_lives(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    with pytest.warns(UserWarning, match="no locks"):
        with exclusive(tmp_path):
            holder = (tmp_path / HOLDER).read_text()
            assert not is_free(tmp_path)
        assert is_free(tmp_path)
        with subprocess.Popen(["true"]) as ended:
            pass
        for left_by_a_kill in (
            holder.replace(str(os.getpid()), str(ended.pid), 1),
            holder.replace(" on ", " on other-"),
        ):
            (tmp_path / HOLDER).write_text(left_by_a_kill)
            assert is_free(tmp_path)


@posix
@pytest.mark.slow
def test_a_full_disk_is_named_and_the_run_goes_on_once_there_is_room(aoi):
    import resource

    words = ["train", "S3", "--algo", "dqn", "--steps", "2000", "--set", "checkpoints=2", "--out", "run"]
    with start(*words, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (400 << 10,) * 2)) as process:
        errors = process.communicate()[1]
    assert process.returncode == 1 and "resume.pt: it cannot be written" in errors and "Traceback" not in errors
    assert not list(Path("run").rglob(".partial*"))
    aoi(*words)
    assert load_run("run").result is not None


@pytest.mark.parametrize("algo", ["ppo", "sac", "dqn"])
def test_weights_that_blow_up_are_blamed_on_the_learning_rate(aoi, algo):
    assert "Lower learning_rate" in aoi("train", "S3", "--algo", algo, "--set", "learning_rate=1e30", code=2)


def test_a_report_follows_links_and_outlasts_a_damaged_policy(aoi):
    shutil.copytree(STORED / "finished", "elsewhere")
    Path("elsewhere/policy.npz").write_bytes(b"damaged")
    Path("runs").mkdir()
    for name, target in {"linked": "../elsewhere", "loop": ".", "broken": "gone"}.items():
        Path("runs", name).symlink_to(target)
    assert [row["seeds"] for row in aoi("report", "--json")["summary"]] == [1]
    assert (
        "policy.npz: this is not a whole policy file" in aoi.errors and "broken: the link leads nowhere" in aoi.errors
    )


def test_a_long_simulation_shows_its_progress(aoi, monkeypatch):
    monkeypatch.setattr("aoi_cli.terminal._PATIENCE", 0)
    aoi("compare", "S3", "--events", 20_000)
    assert "Simulating S3: 100.0%" in aoi.errors


def test_version_and_help(aoi):
    assert aoi("--version").startswith("aoi-env 0.")
    assert "..." not in aoi("--help").partition("Commands")[2]
