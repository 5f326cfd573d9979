"""The cache of compiled forms survives interruptions, rivals and unusable folders."""

import logging
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import cffi
import dolfinx
import numpy as np
import pytest
import ufl

import rb_dolfinx as rb
from rb_dolfinx.runtime import jit

KILLED = """
import os, signal, sys
import cffi
from test_compilation import area

cffi.FFI.compile = lambda *args, **options: os.kill(os.getpid(), signal.SIGKILL)
area()
"""


def square():
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)


def area():
    return dolfinx.fem.assemble_scalar(jit.form(MPI.COMM_SELF, 1 * ufl.dx(square())))


def use_cache(monkeypatch, folder):
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))


@pytest.fixture
def cache(monkeypatch, tmp_path):
    use_cache(monkeypatch, tmp_path / "fenics")
    return tmp_path / "fenics" / "rb_dolfinx"


def interrupt(*args, **options):
    raise KeyboardInterrupt


def test_a_run_after_a_kill(cache, tmp_path):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI"))}
    env["PYTHONPATH"] = os.pathsep.join(map(str, Path(__file__).parents[:2]))
    env["XDG_CACHE_HOME"] = str(tmp_path)
    assert subprocess.run([sys.executable, "-c", KILLED], env=env).returncode == -signal.SIGKILL
    (draft,) = (cache / "drafts").iterdir()
    os.utime(draft, (0, 0))
    assert area() == pytest.approx(1)
    assert not draft.exists()


def test_a_run_after_interruptions_compiles_once(cache, monkeypatch):
    handlers = list(logging.root.handlers)
    with monkeypatch.context() as patch:
        patch.setattr(cffi.FFI, "compile", interrupt)
        with pytest.raises(KeyboardInterrupt):
            area()
        assert logging.root.handlers == handlers
        patch.setattr(logging.root, "handlers", handlers)
        with pytest.raises(KeyboardInterrupt):  # leaves a stale entry, as version 0.1.0 did
            dolfinx.fem.form(1 * ufl.dx(square()))
    assert area() == pytest.approx(1)
    monkeypatch.setattr(cffi.FFI, "compile", None)
    assert area() == pytest.approx(1)


def test_a_rival_that_finishes_first_and_a_purged_file(cache, monkeypatch):
    compile_alone = dolfinx.jit.ffcx_jit

    def overtaken(*args):
        monkeypatch.setattr(dolfinx.jit, "ffcx_jit", compile_alone)
        assert area() == pytest.approx(1)
        return compile_alone(*args)

    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", overtaken)
    assert area() == pytest.approx(1)
    (mark,) = cache.rglob("*.cached")
    mark.unlink()
    assert area() == pytest.approx(1)
    assert mark.exists()


def test_folders_that_cannot_be_written(monkeypatch, tmp_path):
    (tmp_path / "file").touch()  # unlike permissions, this stops root too
    use_cache(monkeypatch, tmp_path / "file" / "fenics")
    jit._private_cache.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", str(tmp_path / "file"))
        with pytest.raises(rb.SetupError, match="XDG_CACHE_HOME"):
            area()
    assert area() == pytest.approx(1)


def test_points_that_print_alike_are_told_apart():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
    for x in (0.31, 0.32):
        with np.printoptions(precision=1):
            compiled = jit.expression(mesh.comm, ufl.SpatialCoordinate(mesh)[0], np.array([[x]]))
        assert compiled.eval(mesh, np.zeros(1, np.int32)).item() == pytest.approx(x)
