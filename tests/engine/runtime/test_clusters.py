"""Memory limits, shared file systems and launchers, on mocks."""

import fcntl
import math
import os
import pty
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import scipy.sparse

from hesspetsc._cli import launcher
from hesspetsc._engine.errors import InstallationError
from hesspetsc._engine.hessian.mumps import MumpsFactor
from hesspetsc._engine.linalg import factorisation, solver
from hesspetsc._engine.runtime import memory
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.storage import safe_files
from hesspetsc._glacier import capacity
from tests.support import ROOT, cli, refused, stored, succeeded

pytestmark = pytest.mark.usefixtures("folder")
MB = 2**20


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch, folder):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PMI", "OMPI_COMM_", "RANKS")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(memory, "_PROC", folder / "proc")
    monkeypatch.setattr(memory, "_sharers", {})


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
        Path(name).chmod(0o755)


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"MEM_PER_NODE": "300"}, 300),
        ({"MEM_PER_NODE": "1G"}, 1024),
        ({"MEM_PER_CPU": "100", "CPUS_ON_NODE": "6"}, 600),
        ({"MEM_PER_CPU": "100", "CPUS_PER_TASK": "2", "MEM_PER_NODE": "0"}, 200),
        ({"MEM_PER_GPU": "250", "GPUS_ON_NODE": "2", "MEM_PER_NODE": ""}, 500),
    ],
)
def test_slurms_ways_to_give_memory(monkeypatch, variables, megabytes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory.node_memory() == memory.memory_per_rank(MPI.COMM_SELF) == megabytes * MB


def test_the_memory_of_a_slurm_step(monkeypatch):
    before = resource.getrlimit(resource.RLIMIT_RSS)
    resource.setrlimit(resource.RLIMIT_RSS, (700 * MB, before[1]))
    try:
        assert memory.node_memory() > 900 * MB  # Linux itself does not enforce this limit.
        monkeypatch.setenv("SLURM_JOB_ID", "7")
        monkeypatch.setenv("SLURM_MEM_PER_NODE", "2000")
        assert memory.memory_per_rank(MPI.COMM_SELF) == 700 * MB
    finally:
        resource.setrlimit(resource.RLIMIT_RSS, before)


VERSION_2 = {
    "proc/cgroup": "0::/slurm/job_7/step_0/task_1",
    "proc/mountinfo": "42 32 0:39 / v2 rw shared:9 - cgroup2 cgroup2 rw",
    "v2/slurm/job_7/step_0/task_1/memory.max": "max",
    "v2/slurm/job_7/step_0/memory.max": 900 * MB,
    "v2/slurm/job_7/memory.max": 700 * MB,
    "v2/slurm/job_8/memory.max": MB,
}
VERSION_1 = {
    "proc/cgroup": "5:cpuset:/other\n4:cpu,memory:/docker/a/job_7/step_0\n0::/",
    "proc/mountinfo": "36 32 0:33 /docker/a v1 rw - cgroup cgroup rw,cpu,memory",
    "v1/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
    "v1/job_7/memory.limit_in_bytes": 700 * MB,
    "v1/memory.limit_in_bytes": 900 * MB,
}

THROTTLED = VERSION_2 | {"v2/slurm/job_7/memory.max": "max", "v2/slurm/memory.high": 700 * MB}
RENAMED = VERSION_1 | {"proc/cgroup": "4:memory:/", "v1/memory.limit_in_bytes": 700 * MB}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2, THROTTLED, RENAMED])
def test_the_jobs_own_cgroup_and_its_parents(files):
    assert memory.node_memory() > 900 * MB
    write(files)
    assert memory.node_memory() == 700 * MB


@pytest.mark.parametrize(("own", "share"), [(300, 300), (400, 350)])
def test_a_limit_is_shared_only_by_the_ranks_under_it(own, share):
    write({**VERSION_2, "proc/cgroup": "0::/slurm/job_7/step_0/task_0"})
    neighbour = {"node", *memory._cgroup_limits()}
    write({**VERSION_2, "v2/slurm/job_7/step_0/task_1/memory.max": own * MB})
    node = SimpleNamespace(size=2, allgather=lambda mine: [neighbour, mine], Free=lambda: None)
    comm = SimpleNamespace(Split_type=lambda _: node, allreduce=lambda value, op: value)
    assert memory.memory_per_rank(comm) == share * MB


def test_two_jobs_whose_locks_do_not_meet_never_mix_a_file(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    path = Path("s.h5")
    with safe_files.locked(path), safe_files.replacing(path) as first:
        first.write(b"the first ")
        with monkeypatch.context() as other_node:
            other_node.setattr(safe_files, "_node", lambda: "0000beef")
            with safe_files.locked(path), safe_files.replacing(path) as second:
                second.write(b"a much longer save by the second job")
        first.write(b"job")
        assert path.read_bytes() == b"a much longer save by the second job"
    assert (path.read_bytes(), os.listdir()) == (b"the first job", ["s.h5"])


def test_only_abandoned_partial_files_are_removed():
    killed = subprocess.Popen(["true"])
    os.waitid(os.P_PID, killed.pid, os.WEXITED | os.WNOWAIT)  # Dead, though it keeps its number.
    here, there = f".s.h5.{safe_files._node()}", ".s.h5.0000beef"
    live = [f"{here}-{os.getppid()}-aa.partial", f"{there}-{killed.pid}-aa.partial", ".t.partial"]
    old = f"{there}-1-bb.partial"
    write(dict.fromkeys([*live, old, f"{here}-{killed.pid}-aa.partial"], ""))
    os.utime(old, (time.time() - 4000,) * 2)
    with safe_files.locked(Path("s.h5")):
        killed.wait()
    assert sorted(os.listdir()) == sorted(live)


SRUN = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}


@pytest.mark.parametrize(
    ("variables", "rank", "several"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, 0, False),  # The batch script itself.
        (SRUN, 2, True),
        ({**SRUN, "PMIX_RANK": "2"}, 2, True),
        # Under mpiexec, Slurm's variables are those of its daemons.
        ({**SRUN, "OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "1"}, 0, False),
        ({**SRUN, "OMPI_COMM_WORLD_RANK": "9", "OMPI_COMM_WORLD_SIZE": "16"}, 9, True),
    ],
)
def test_the_launchers_variables(monkeypatch, variables, rank, several):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert launcher.launched_rank() == rank
    if several:
        with pytest.raises(InstallationError, match=r"srun --mpi=pmix\. "):
            launcher.require_matching_launcher(1, "Open MPI 5.0.8")
    else:
        launcher.require_matching_launcher(1, "Open MPI 5.0.8")


@pytest.fixture
def clone():
    """./run, beside programs that only say how they were called."""
    programs = ("scripts/setup", ".venv/bin/hesspetsc", ".venv/bin/mpiexec")
    write({name: f'#!/bin/sh\necho {Path(name).name} "$1"' for name in programs})
    write({"run": (ROOT / "run").read_text(), ".venv/ready": ""})


def calls_of_run(stdin=subprocess.DEVNULL, **variables):
    environment = {"PATH": os.environ["PATH"], **variables}
    run = subprocess.run(
        ["./run", "solve"], env=environment, stdin=stdin, capture_output=True, text=True
    )
    return run.returncode, run.stdout.split()


@pytest.mark.usefixtures("clone")
def test_under_srun_each_copy_of_the_run_script_is_one_rank():
    own_job = 0, ["setup", "mpiexec", "-n"]
    assert calls_of_run(**SRUN) == (0, ["hesspetsc", "solve"])
    assert calls_of_run(SLURM_NTASKS="4") == calls_of_run(**SRUN, RANKS="1") == own_job
    terminal = pty.openpty()
    assert calls_of_run(terminal[1], **SRUN) == own_job
    for end in terminal:
        os.close(end)
    Path(".venv/ready").unlink()
    assert calls_of_run(**SRUN) == (2, [])


@pytest.mark.usefixtures("clone")
def test_the_run_script_turns_sigterm_into_a_signal_that_leaves_time_to_save():
    waiting = "signal.signal(signal.SIGUSR1, lambda *_: exit(3)); print(flush=True); time.sleep(20)"
    write({".venv/bin/mpiexec": f"#!{sys.executable}\nimport signal, time; {waiting}"})
    environment = {"PATH": os.environ["PATH"]}
    with subprocess.Popen(["./run", "spectrum"], env=environment, stdout=subprocess.PIPE) as run:
        assert [run.stdout.readline() for _ in range(2)] == [b"setup \n", b"\n"]
        run.send_signal(signal.SIGTERM)
    assert run.returncode == 3


def batch(srun, *words, **variables):
    """Run the batch script with a stand-in for srun, and return it and whether it requeued."""
    write({"bin/srun": f"#!/bin/bash\n{srun}", "bin/scontrol": '#!/bin/sh\necho "$@" >requeued'})
    Path("requeued").unlink(missing_ok=True)
    environment = {"PATH": f"{Path('bin').resolve()}:{os.defpath}", "SLURM_JOB_ID": "7"}
    script = ["bash", ROOT / "drivers/resume.slurm", *words]
    run = subprocess.run(script, env=environment | variables, capture_output=True, text=True)
    return run, Path("requeued").exists()


@pytest.mark.usefixtures("clone")
def test_the_slurm_script_finds_the_program_and_ends_a_step_that_has_lost_a_rank(folder):
    write({".venv/stack": "conda 1"})
    srun = 'printf "%s," $SLURM_WAIT $SLURM_MPI_TYPE "$@"; exit 137'
    run, requeued = batch(srun, "spectrum", "a b.nc", SLURM_SUBMIT_DIR=folder)
    assert run.stdout == f"60,pmix,{folder}/.venv/bin/hesspetsc,spectrum,a b.nc,--resume,"
    assert (run.returncode, requeued) == (137, False)
    run, _ = batch(srun, SLURM_SUBMIT_DIR="elsewhere")
    assert (run.returncode, "elsewhere/.venv/bin" in run.stderr) == (2, True)


@pytest.mark.usefixtures("clone")
@pytest.mark.parametrize(
    ("words", "file"), [(["--output", "a b.h5"], "a b.h5"), (["--output=out"], "out/ad.h5")]
)
def test_the_slurm_script_requeues_only_a_run_that_added_something(words, file):
    out_of_time = 'trap "exit 3" USR1; kill -USR1 $PPID; for _ in {1..600}; do sleep 0.05; done'
    saving = f'mkdir -p out; touch new; mv new "{file}"; {out_of_time}'
    for srun, adds in ((saving, True), (saving, True), (out_of_time, False)):
        run, requeued = batch(srun, *words)
        assert (run.returncode, requeued, "added nothing" not in run.stderr) == (3, adds, adds)


def test_a_job_that_a_limit_on_address_space_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_PROC", Path("/proc/self"))
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30, before[1]))
    try:
        run = cli("spectrum", "twisty-stream", "--cells", 200, "--modes", 5000)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    refused(run, "memory")


@pytest.mark.parametrize(
    ("kind", "used"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]
)
def test_mumps_reserves_no_more_than_a_ulimit_leaves(monkeypatch, kind, used):
    monkeypatch.setattr(memory, "_PROC", Path("/proc/self"))
    monkeypatch.setattr(memory, "_node_limit", lambda _: 1e12)
    factor, before = MumpsFactor(MPI.COMM_SELF, "", symmetric=True), resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), used) + 2**30, before[1]))
    try:
        factor.factor(scipy.sparse.diags([2.0, -3.0, 5.0]).tocsr())
    finally:
        resource.setrlimit(kind, before)
    assert factor.log_determinant() == pytest.approx(math.log(30))
    factor.destroy()


@pytest.mark.long
def test_the_exact_posterior_fits_under_a_limit_on_address_space(monkeypatch):
    monkeypatch.setattr(memory, "_PROC", Path("/proc/self"))
    monkeypatch.setattr(memory, "_node_limit", lambda _: 1e12)
    succeeded(cli("invert", "twisty-stream", "--cells", 8, "--no-plots", "--output", "i.h5"))
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**32, before[1]))
    try:
        succeeded(cli("uncertainty", "i.h5", "--modes", 2, "--method", "exact", "--no-plots"))
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.long
@pytest.mark.parametrize(
    ("share", "has_numba", "kind", "words"),
    [
        (1.5, True, "python", "single precision"),
        (1.5, False, "gamg", "CG with multigrid"),
        (9, True, "gamg", "multigrid"),
    ],
)
def test_a_low_memory_solver_stands_in_where_no_factor_fits(
    monkeypatch, share, has_numba, kind, words
):
    job = ["spectrum", "twisty-stream", "--cells", 47, "--modes", 3, "--output"]
    assert succeeded(cli(*job, "factor.h5")).stderr == ""
    monkeypatch.setattr(capacity, "factor_bytes", lambda _: share * memory.node_memory())
    if not has_numba:
        monkeypatch.setattr(factorisation, "has_kernels", lambda: False)
    used, iterate = set(), solver.LinearSolver.solve_in_group

    def watched(self, *arguments):
        result = iterate(self, *arguments)
        used.add((self._ksp.getPC().getType(), self._ksp.getIterationNumber() < 5))
        return result

    monkeypatch.setattr(solver.LinearSolver, "solve_in_group", watched)
    assert succeeded(cli(*job, "lean.h5")).stderr.count(words) == 1
    assert ((kind, kind == "python") in used, {each for each, _ in used}) == (True, {kind})
    assert stored("lean.h5").eigenvalues == pytest.approx(stored("factor.h5").eigenvalues, rel=1e-8)
