import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mcmc_psp

PROBE = """
from mcmc_psp._compiled.jit import compiled
from mcmc_psp._compiled.simd import broadcast, total

@compiled
def width():
    return total(broadcast(1))
"""


TUNED_PROBE = """
from mcmc_psp._compiled.jit import compiled
from mcmc_psp.{} import {} as CONSTANT

@compiled
def width():
    return CONSTANT
"""
TUNED = {"kernels/recipe": "BOUNDED_KNEE", "_compiled/pair_sums": "PRODUCT_BITS"}


@pytest.mark.slow
@pytest.mark.parametrize("module", ["_compiled/simd", *TUNED])
def test_editing_a_constant_of_another_file_renews_the_cache(tmp_path, module):
    source, copy = Path(mcmc_psp.__file__).parent, tmp_path / "mcmc_psp"
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    name = TUNED.get(module, "WIDTH")
    probe = TUNED_PROBE.format(module.replace("/", "."), name) if module in TUNED else PROBE
    (tmp_path / "probe.py").write_text(probe)
    script = "from probe import width; print(int(width()), len(width.stats.cache_hits))"
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}

    def width_and_hits():
        return subprocess.check_output([sys.executable, "-B", "-c", script], **options).split()

    (width, first), (_, second) = width_and_hits(), width_and_hits()
    assert (first, second) == (b"0", b"1")
    edited = copy / f"{module}.py"
    edited.write_text(edited.read_text().replace(f"\n{name} = ", f"\n{name} = 2 * "))
    assert int(width_and_hits()[0]) == 2 * int(width)


@pytest.mark.skipif(os.name != "posix", reason="it limits the size of files")
def test_a_cache_that_cannot_be_written_or_read_is_done_without(tmp_path):
    (tmp_path / "probe.py").write_text(PROBE)
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}

    def width(first=""):
        script = f"{first}from probe import width; print(width())"
        return subprocess.check_output([sys.executable, "-B", "-c", script], **options)

    when_full = width("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99));")
    assert not list(tmp_path.rglob("*.nbc"))
    assert width() == when_full
    (code,) = tmp_path.rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:99])
    assert width() == when_full


def test_the_wait_for_the_compiler_is_explained_once(tmp_path):
    twice = PROBE + PROBE.replace("def width", "def again")
    (tmp_path / "probe.py").write_text(twice)
    script = """
import probe
from mcmc_psp._utils.progress import progress
probe.width.__module__ = probe.again.__module__ = "mcmc_psp.probe"
with progress({}):
    probe.width(), probe.again()
"""

    def lines(shown, cache):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-B", "-c", script.format(shown)]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, check=True)
        return done.stderr.count(b"Compiling")

    assert [lines(True, "a"), lines(True, "a"), lines(None, "b")] == [1, 0, 0]
