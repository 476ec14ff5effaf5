"""A cached kernel is used only with the sources and the processor that it was compiled for."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import matchboot
from matchboot.compiled.jit import KERNEL_PACKAGES
from support import write

PACKAGE = Path(matchboot.__file__).parent
CALLER = """
from matchboot.compiled.jit import kernel
from matchboot.matching.callee import outer

@kernel
def caller():
    return outer()
"""
CALLEE = """
from matchboot.compiled.jit import kernel
from matchboot.core.constant import SIZE

@kernel
def outer():
    return _defined_below()

@kernel
def _defined_below():
    return _two() * SIZE

@kernel
def _two():
    return 2
"""
HALF = """
from matchboot.compiled.jit import kernel

@kernel
def half(value):
    return type(value)(value / 2)
"""


@pytest.fixture
def copy(tmp_path):
    root = shutil.copytree(
        PACKAGE, tmp_path / "matchboot", ignore=shutil.ignore_patterns("__pycache__")
    )
    write(root / "matching/caller.py", CALLER)
    write(root / "matching/callee.py", CALLEE)
    write(root / "core/constant.py", "SIZE = 1")
    return root


def call(root, before="", **variables):
    """Return the kernel's value in a new process, and whether it came from the cache."""
    code = "from matchboot.matching.caller import caller as c; print(c(), len(c.stats.cache_hits))"
    variables |= {"PYTHONPATH": str(root.parent), "NUMBA_CACHE_DIR": str(root.parent / "cache")}
    done = subprocess.run(
        [sys.executable, "-B", "-c", before + code], env=os.environ | variables, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return tuple(map(int, done.stdout.split()))


@pytest.mark.slow
def test_an_edit_to_anything_that_a_kernel_uses_renews_it(copy):
    assert [call(copy), call(copy)] == [(2, 0), (2, 1)]
    write(copy / "matching/callee.py", CALLEE.replace("return 2", "return 3"))
    assert call(copy) == (3, 0)
    write(copy / "core/constant.py", "SIZE = 5")
    assert call(copy) == (15, 0)


@pytest.mark.slow
def test_two_processors_never_write_to_one_cached_file(copy):
    call(copy)
    first = {path: path.read_bytes() for path in copy.parent.glob("cache/**/*.nb?")}
    assert first
    assert call(copy, NUMBA_CPU_NAME="generic") == (2, 0)
    assert first == {path: path.read_bytes() for path in first}


def test_every_kernel_lies_in_a_package_that_the_key_covers():
    holders = [path for path in PACKAGE.rglob("*.py") if "@kernel" in path.read_text("utf-8")]
    assert {path.relative_to(PACKAGE).parts[0] for path in holders} <= set(KERNEL_PACKAGES)


@pytest.mark.slow
def test_a_full_quota_or_a_damaged_file_costs_only_a_compilation(copy):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))\n"
    assert call(copy, before=limit) == (2, 0)
    assert not list(copy.parent.glob("cache/**/*.nb?"))
    for suffix in ("nbc", "nbi"):
        call(copy)
        for path in copy.parent.glob(f"cache/**/*.{suffix}"):
            path.write_bytes(path.read_bytes()[:40])
        assert [call(copy), call(copy)] == [(2, 0), (2, 1)]


@pytest.mark.slow
def test_a_file_that_holds_another_variant_of_a_kernel_is_not_used(copy):
    """Two processes that save at once can leave that."""
    write(copy / "matching/half.py", HALF)
    before = "from matchboot.matching.half import half; assert (half(3), half(3.0)) == (1, 1.5)\n"
    call(copy, before=before)
    one, other = copy.parent.glob("cache/**/half.*.nbc")
    shutil.copy(one, other)
    assert call(copy, before=before) == (2, 1)
