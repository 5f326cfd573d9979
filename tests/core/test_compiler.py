"""The cache of compiled libraries, against kills, rivals, damage and other processors."""

import os
import signal
import subprocess
import sys

import pytest

LOAD = """
from rb_dolfinx.core.compiler import compiled_library
print(compiled_library("int answer(void) { return CPU; }").answer())
"""
# A compiler for a processor of our choice. It logs each build, and then does what AFTER says.
COMPILER = """#!/bin/sh
cc -DCPU="$CPU" "$@" || exit
for word; do [ "$previous" = -o ] && output=$word; previous=$word; done
[ -n "$output" ] || exit 0
echo built >> "$LOG"
eval "$AFTER"
"""


class Machine:
    def __init__(self, folder):
        self.cache, self.log, compiler = folder / "cache", folder / "log", folder / "compiler"
        compiler.write_text(COMPILER)
        compiler.chmod(0o755)
        self.settings = {"CC": compiler, "XDG_CACHE_HOME": self.cache, "LOG": self.log}

    def start(self, cpu=1, after=""):
        settings = {**os.environ, **self.settings, "CPU": str(cpu), "AFTER": after}
        return subprocess.Popen([sys.executable, "-c", LOAD], env=settings, stdout=subprocess.PIPE)

    def answer(self, cpu=1):
        return int(self.start(cpu).communicate(timeout=60)[0])

    @property
    def builds(self):
        return len(self.log.read_text().split())


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_each_processor_gets_its_own_library_once(machine):
    assert [machine.answer(cpu) for cpu in (1, 2, 1, 2)] == [1, 2, 1, 2]
    assert machine.builds == 2


def test_a_kill_while_compiling_leaves_nothing_to_load(machine):
    killed = machine.start(after='echo torn > "$output"; kill -9 $PPID')
    killed.communicate(timeout=60)
    assert killed.returncode == -signal.SIGKILL
    assert not list(machine.cache.glob("rb_dolfinx/*.so"))
    assert machine.answer() == 1


def test_two_processes_compile_at_once(machine):
    meet = 'for i in $(seq 600); do [ $(wc -l < "$LOG") -ge 2 ] && break; sleep 0.05; done'
    rivals = [machine.start(after=meet) for _ in range(2)]
    assert [int(rival.communicate(timeout=60)[0]) for rival in rivals] == [1, 1]
    assert (machine.answer(), machine.builds) == (1, 2)
    assert len(list(machine.cache.glob("rb_dolfinx/*"))) == 1


def test_a_torn_library_is_built_again(machine):
    machine.answer()
    (library,) = machine.cache.glob("rb_dolfinx/*.so")
    library.write_bytes(library.read_bytes()[:5000])
    assert (machine.answer(), machine.builds) == (1, 2)


def test_a_cache_that_cannot_be_written_is_passed_over(machine):
    machine.cache.write_text("a file is in the way")
    assert machine.answer() == 1
