"""Starting real MPI runs from the tests."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

TIMEOUT = 240


@contextmanager
def started(ranks, script, *arguments, env=None):
    """A running script, killed with all its ranks when the block ends."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpiexec", path=search), "-n", str(ranks), sys.executable, script]
    # The test process is an MPI singleton, whose settings must not reach the new job.
    inherited = {k: v for k, v in (env or os.environ).items() if not k.startswith(("PMI", "OMPI"))}
    inherited |= {
        "PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:2])),
        # A waiting rank must give its core up, since there may be more ranks than cores.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_btl": "self,sm",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    process = subprocess.Popen(
        [*map(str, [*command, *arguments])],
        env=inherited,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        for stop in (signal.SIGTERM, signal.SIGKILL):  # mpiexec passes the first on to its ranks
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, stop)
                process.communicate(timeout=5)


def run(ranks, script, *arguments, env=None):
    """The output of a script that must succeed in time."""
    with started(ranks, script, *arguments, env=env) as process:
        output = process.communicate(timeout=TIMEOUT)[0]
    assert process.returncode == 0, output
    return output
