"""Sweeps on real processes: a Dask cluster on loopback, and commands that are killed."""

import contextlib
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from comparing import assert_same_sweep, assert_same_values
from distributed import Client, LocalCluster
from reference_values import CK

from moire_relax import MoireError, RelaxationModel, Solver, Stack, relax, sweep

#: So many that a sweep is still running when a test kills it, on a fast machine too.
TWISTS = np.linspace(0.5, 2, 400).round(13)


@pytest.fixture(scope="module")
def serial():
    return sweep(CK, TWISTS)


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_the_command_runs_on_a_scheduler(cli, client, serial):
    some = serial.isel(twist_deg=slice(None, None, 10))
    twists = ",".join(map(str, some.twist_deg.values))
    cli(f"sweep --twist {twists} --scheduler {client.scheduler.address} out.nc")
    assert_same_sweep(xr.load_dataset("out.nc"), some)


@pytest.mark.slow
def test_stacks_run_on_dask_and_in_processes(cli, client):
    here = sweep(CK, [0, 3, 4], stack="alternating")
    for where in (f"--scheduler {client.scheduler.address}", "--jobs 2"):
        cli(f"sweep --stack alternating --twist 0,3,4 {where} out.nc --store {where[2]}")
        assert_same_sweep(xr.load_dataset("out.nc"), here)
    own = sweep(CK, [0, 3, 4], stack=lambda m, t, _: Stack.alternating(m, t), executor=client)
    assert_same_values(own, here)


@pytest.mark.slow
def test_further_axes_run_on_dask_and_in_processes(cli, client):
    line = "sweep --twist 10 --over w-aa=0.05,0.08 --over adhesion-scale=1,2"
    line += " --also flat-bands --hamiltonian dirac"
    cli(f"{line} here.nc")
    for where in (f"--scheduler {client.scheduler.address}", "--jobs 2"):
        cli(f"{line} {where} out.nc --store {where[2]}")
        assert_same_sweep(xr.load_dataset("out.nc"), xr.load_dataset("here.nc"))


def test_classes_that_no_worker_can_import_work_on_dask(client):
    class FromANotebook(RelaxationModel):
        bulk_modulus, shear_modulus, shells, tolerated = 13, 9, (8e-4,), True

    class Asking(Solver):
        def solve(self, model, geometry):
            assert model.tolerated
            return relax(model, geometry)

    here = sweep(FromANotebook(), [1, 2])
    for solver in (None, Asking()):
        assert_same_values(sweep(FromANotebook(), [1, 2], solver=solver, executor=client), here)


def test_a_users_function_works_on_dask(client):
    observables = [{"twice": lambda result: 2 * result.energy}, "stacking-areas"]
    data = sweep(CK, [2, 3], executor=client, observables=observables)
    np.testing.assert_array_equal(data.twice, 2 * data.energy)


def test_dask_gives_the_serial_result_when_a_worker_is_killed(client, serial):
    victims = list(client.run(os.getpid).values())[:1]

    def kill_one(done, total):
        if done > total / 4 and victims:
            psutil.Process(victims.pop()).kill()

    assert_same_sweep(sweep(CK, TWISTS, executor=client, progress=kill_one), serial)
    assert not victims


@pytest.fixture
def small_cluster():
    """One worker in this process, and its client."""
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    )
    with cluster, Client(cluster.scheduler_address, timeout=2, set_as_default=False) as client:
        yield cluster, client


def test_a_result_lost_in_the_fetch_whose_rerun_fails_ends_the_sweep(client, tmp_path):
    ran = tmp_path / "ran"

    class Fatal(str):
        __slots__ = ()

        def __reduce__(self):
            os._exit(1)

    class Unlucky(Solver):
        def solve(self, model, geometry):
            if ran.exists():
                raise MemoryError
            ran.touch()

            class FailureError(MoireError):
                def __str__(self):
                    return Fatal()

            raise FailureError

    with pytest.raises(MoireError, match="executor failed: MemoryError"):
        sweep(CK, 3, solver=Unlucky(), executor=client)


@pytest.mark.parametrize("lost_after", [0, 3])
def test_a_cluster_without_workers_is_named_and_waited_for(small_cluster, serial, lost_after):
    cluster, client = small_cluster
    said, workers = [], list(cluster.workers.values())

    def lose_all(done, total):
        if done >= lost_after and workers:
            cluster.sync(workers.pop().close)

    def add_one(message, *_):
        said.append(str(message))
        cluster.scale(2)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", "The Dask")
        warnings.showwarning = add_one
        data = sweep(CK, TWISTS[:40], executor=client, progress=lose_all)
    assert "no workers" in said[0]
    assert_same_sweep(data, serial.isel(twist_deg=slice(40)))


def test_a_lost_scheduler_ends_the_sweep_and_its_chunks_are_kept(small_cluster, tmp_path):
    cluster, client = small_cluster

    def lose_it(done, total):
        if done:
            cluster.close()

    with pytest.raises(MoireError, match="scheduler is gone"):
        sweep(CK, TWISTS, executor=client, store=tmp_path, progress=lose_it)
    assert list(tmp_path.glob("chunk-*"))


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("how", "jobs"),
    [
        pytest.param("SIGKILL", 1, marks=pytest.mark.slow),
        ("SIGKILL", 2),
        pytest.param("SIGINT", 2, marks=pytest.mark.slow),
    ],
)
def test_a_killed_command_resumes(cli, serial, how, jobs):
    def chunks():
        return {path: path.stat().st_ino for path in Path("out.nc.store").glob("chunk-*")}

    line = f"sweep --twist 0.5:2:400 --jobs {jobs} out.nc"
    with subprocess.Popen(
        [sys.executable, "-m", "moire_relax", *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background of a script ignores Ctrl-C, and would hand that down.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        wait_for(lambda: len(chunks()) >= 3)
        workers = psutil.Process(command.pid).children()
        command.send_signal(getattr(signal, how))
        errors = command.communicate(timeout=60)[1]
    wait_for(lambda: all(map(is_gone, workers)))
    if how == "SIGINT":
        assert (command.returncode, "Traceback" in errors, "resumes" in errors) == (
            130,
            False,
            True,
        )
    finished = chunks()
    assert not Path("out.nc").exists()
    cli(line.replace(f"--jobs {jobs}", ""))
    assert finished.items() < chunks().items()
    assert_same_sweep(xr.load_dataset("out.nc"), serial)


def test_a_killed_worker_ends_the_command_without_a_traceback(tmp_path):
    line = "sweep --twist 0.5:2:5000 --chunk-size 1 --jobs 2 out.nc"
    with subprocess.Popen(
        [sys.executable, "-m", "moire_relax", *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        cwd=tmp_path,
    ) as command:
        wait_for(lambda: any(tmp_path.glob("out.nc.store/chunk-*")))
        children = psutil.Process(command.pid).children(recursive=True)
        next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
        errors = command.communicate(timeout=60)[1]
    assert (command.returncode, "Traceback" in errors, "resumes" in errors) == (1, False, True)
