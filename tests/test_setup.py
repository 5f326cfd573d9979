"""The environment checks, and `./run` against stub Pythons that install nothing."""

import importlib.util
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rb_dolfinx.core.errors import SetupError

ROOT = Path(__file__).parents[1]


@pytest.fixture
def modules(monkeypatch):
    """The importable modules of a suitable environment, for a test to spoil."""
    found = {name: SimpleNamespace() for name in ("scipy", "threadpoolctl", "tqdm")}
    found["dolfinx"] = SimpleNamespace(__version__="0.11.0.post0")
    found["petsc4py.PETSc"] = SimpleNamespace(ScalarType=np.float64)
    monkeypatch.setenv("CC", "sh -pthread")
    return found


def require_fem(modules):
    """Run a fresh copy of the check against `modules`; return what it imported, in order."""
    imported = []

    def import_module(name):
        if name not in modules:
            raise ModuleNotFoundError(f"No module named {name!r}")
        imported.append(name)
        return modules[name]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importlib.util, "find_spec", modules.get)
        patch.setattr(importlib, "import_module", import_module)
        runpy.run_path(str(ROOT / "rb_dolfinx/runtime/requirements.py"))["require_fem"]()
    return imported


def test_the_wheels_loader_is_optional_and_comes_first(modules):
    assert require_fem(modules)[0] == "dolfinx"
    modules["dolfinx_solver"] = SimpleNamespace()
    assert require_fem(modules)[:2] == ["dolfinx_solver", "dolfinx"]


@pytest.mark.parametrize(
    ("name", "extra"),
    [("dolfinx", "fem"), ("petsc4py.PETSc", "fem"), ("scipy", "offline"), ("tqdm", "offline")],
)
def test_a_missing_module_is_named_with_its_extra(modules, name, extra):
    del modules[name]
    with pytest.raises(SetupError, match=rf'needs {name}.*pip install "\.\[{extra}\]"'):
        require_fem(modules)


@pytest.mark.parametrize("version", ["0.1.0", "0.8.0", "0.12.0.dev0", "0.110.0", "1.9.0"])
def test_another_dolfinx_is_refused(modules, version):
    modules["dolfinx"].__version__ = version
    with pytest.raises(SetupError, match=f"DOLFINx {version}, but rb_dolfinx needs 0.9 to 0.11"):
        require_fem(modules)


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post5", "0.11.0"])
def test_three_releases_of_dolfinx_are_accepted(modules, version):
    modules["dolfinx"].__version__ = version
    assert "petsc4py.PETSc" in require_fem(modules)


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(modules, scalar):
    modules["petsc4py.PETSc"].ScalarType = scalar
    with pytest.raises(SetupError, match=f"{scalar.__name__} scalars"):
        require_fem(modules)


def test_a_missing_compiler_is_named(modules, monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc -O2")
    with pytest.raises(SetupError, match="C compiler, and `no-such-cc`"):
        require_fem(modules)


def test_missing_python_headers_are_named(modules, monkeypatch, tmp_path):
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    with pytest.raises(SetupError, match="python3-dev"):
        require_fem(modules)


def test_a_user_without_a_home_is_told_to_name_one(modules, monkeypatch):
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    with pytest.raises(SetupError, match="Set HOME"):
        require_fem(modules)


# Answers the questions of ./run by its `traits`, logs each call, and copies itself into a venv.
STUB = """#!/bin/sh
traits="{traits}"
echo "$0 $* threads=$OPENBLAS_NUM_THREADS cache=$XDG_CACHE_HOME" >>"$LOG"
is() {{ case " $traits " in *" $1 "*) ;; *) return 1 ;; esac; }}
case "$*" in
    *"find_spec('dolfinx')"*) is dolfinx ;;
    *find_spec*) false ;;
    *version_info*) is new ;;
    *require_dolfinx) ! is unsuitable ;;
    *getsitepackages* | *sys.executable*) dirname "$0" ;;
    "-m venv "*)
        mkdir -p "$3/bin"
        if is unsuitable; then sed '2s/dolfinx//' "$0"; else cat "$0"; fi >"$3/bin/python"
        chmod +x "$3/bin/python" ;;
    "-m ${{FAIL:-nothing}} "*) false ;;
esac
"""


class Checkout:
    """A copy of ./run on a machine whose only Pythons are stubs."""

    def __init__(self, home):
        self.home, self.root = home, home / "a checkout"
        (self.root / "demos").mkdir(parents=True)
        for name in ("pyproject.toml", "demos/demo_paper.py", "demos/demo_other.py"):
            (self.root / name).touch()
        shutil.copy(ROOT / "run", self.root)
        self.script("bin/uname", "#!/bin/sh\necho Linux x86_64")
        self.script("bin/mpiexec", '#!/bin/sh\necho "mpiexec $*" >>"$LOG"')
        for tool in ("bash", "cat", "chmod", "cksum", "dirname", "mkdir", "mv", "rm", "sed"):
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        self.python("bin/python", "new")

    def script(self, path, text):
        file = self.home / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        file.chmod(0o755)

    def python(self, path, traits):
        self.script(path, STUB.format(traits=traits))

    def run(self, *args, status=0, **variables):
        """Return the calls that ./run made, followed by its messages."""
        log = self.home / "log"
        log.write_text("")
        env = {"PATH": self.home / "bin", "HOME": self.home, "LOG": log, "CC": "cat"} | variables
        done = subprocess.run([self.root / "run", *args], env=env, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return log.read_text() + done.stderr


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


def test_set_up_happens_once_and_again_when_the_requirements_change(checkout):
    first = checkout.run("demo")
    assert f"--editable {checkout.root}[fem]" in first
    assert f"cache={checkout.root}/.cache" in first
    assert len(checkout.run("demo").splitlines()) == 1
    (checkout.root / "pyproject.toml").write_text("changed")
    again = checkout.run("demo")
    assert "-m pip" in again
    assert "-m venv" not in again


def test_only_the_benchmarks_install_their_peer(checkout):
    assert "[bench]" not in checkout.run("setup")
    assert "-m pytest -n 2 --dist loadgroup -k word threads=1" in checkout.run("test", "-k", "word")
    calls = checkout.run("bench", "--quick")
    assert "[bench]" in calls
    assert "-m benchmarks --quick threads=1" in calls


def test_demo_arguments(checkout):
    assert "demo_paper.py --large" in checkout.run("demo", "--large")
    assert "demo_other.py -x" in checkout.run("demo", "other", "-x")
    assert "The demos are: other paper" in checkout.run("demo", "typo", status=1)
    assert "Demos: other paper" in checkout.run(status=2)
    assert checkout.run("-n", "3", "demo").startswith(f"mpiexec -n 3 {checkout.root}/.venv/")
    assert "number of ranks" in checkout.run("-n", "2", "test", status=1)


def test_lint_runs_every_tool_and_fails_if_one_does(checkout):
    assert "-m mypy" in checkout.run("lint", status=1, FAIL="ruff")


def test_an_old_python_gives_way_to_pyenvs(checkout):
    checkout.python("bin/python", "")
    assert "Python 3.12 or newer" in checkout.run("setup", status=1)
    checkout.python(".pyenv/versions/3.11.7/bin/python3", "")
    checkout.python(".pyenv/versions/3.12.1/bin/python3", "new")
    assert "3.12.1/bin/python3 -m venv" in checkout.run("setup")


def test_no_compiler_stops_set_up_before_the_download(checkout):
    calls = checkout.run("demo", status=1, CC="no-such-cc")
    assert "C compiler" in calls
    assert "-m pip" not in calls


@pytest.mark.parametrize(
    ("traits", "extra"), [("dolfinx", "offline"), ("new dolfinx unsuitable", "fem")]
)
def test_the_active_dolfinx_is_used_if_suitable(checkout, traits, extra):
    checkout.python("bin/python", traits)
    calls = checkout.run("demo")
    assert calls.count("--editable") == 1
    assert f"--editable {checkout.root}[{extra}]" in calls


def test_an_unfinished_or_moved_environment_is_made_again(checkout):
    assert "pip failed" in checkout.run("setup", status=1, FAIL="pip")
    assert "-m venv" in checkout.run("setup")
    checkout.root = checkout.root.rename(checkout.home / "moved")
    assert "-m venv" in checkout.run("setup")


def test_a_users_own_environment_is_topped_up(checkout):
    checkout.python("a checkout/.venv/bin/python", "")
    assert "Python 3.12 or newer" in checkout.run("setup", status=1)
    checkout.python("a checkout/.venv/bin/python", "new")
    calls = checkout.run("setup", status=1, FAIL="pip") + checkout.run("setup")
    assert "[fem]" in calls
    assert "-m venv" not in calls


def test_an_exception_on_one_rank_ends_the_demo(checkout):
    checkout.run("setup")
    checkout.script("a checkout/.venv/bin/python", f'#!/bin/sh\nexec "{sys.executable}" "$@"')
    (checkout.root / "demos/demo_paper.py").write_text(
        "from mpi4py import MPI\n"
        "from petsc4py import PETSc\n"
        "assert PETSc.COMM_WORLD.rank == 0, 'one rank fails'\n"
        "PETSc.COMM_WORLD.barrier()\n"
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "MPIEXEC_TIMEOUT": "60"}
    command = [checkout.root / "run", "-n", "2", "demo"]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=50)
    assert done.returncode != 0
    assert "one rank fails" in done.stderr
