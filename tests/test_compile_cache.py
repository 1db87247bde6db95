"""Compiled code never outlives the source that went into it, and losing it costs only time."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, posix_only, tweezer

import tweezer_hil as th


def test_a_constant_that_changes_in_another_file_is_compiled_in_anew():
    shutil.copytree(ROOT / "tweezer_hil", "copy/tweezer_hil", ignore=shutil.ignore_patterns("__pycache__"))
    buffer, environment = (
        Path("copy/tweezer_hil/recording/buffer.py"),
        os.environ | {"PYTHONPATH": str(Path.cwd() / "copy")},
    )
    for name in ("before", "after"):
        tweezer("run", "vdp12", "--set", "loop.duration_s=0.05", "--out", name, env=environment)
        text = buffer.read_text(encoding="utf-8")
        assert "\nHEADER = " in text
        buffer.write_text(text.replace("\nHEADER = ", "\nHEADER = 8 + "), encoding="utf-8")
    assert list(Path("copy").rglob("push*.nbi"))
    assert np.array_equal(th.Run("after").x, th.Run("before").x)


KERNEL = """
from tweezer_hil.compiler import kernel

@kernel("f8(f8)")
def twice(x):
    return 2 * x

print(twice(21.0))
"""


def compiled_in(cache, **environment):
    Path("small.py").write_text(KERNEL)
    environment |= {"NUMBA_CACHE_DIR": cache, "NUMBA_DEBUG_CACHE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", "import small"], env=os.environ | environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.split()[-1:]) == (0, ["42.0"]), done.stderr
    return done


def without_machine_code(content):
    """The start of the object file stays, so that it would still be loaded."""
    start = content.index(b"ELF") + 64 if b"ELF" in content else len(content) // 8
    return content[:start] + bytes(256) + content[start + 256 :]


@pytest.mark.parametrize(
    ("files", "damage"), [("*.nbi", lambda _: b""), ("*.nbc", without_machine_code)], ids=["empty index", "zeros"]
)
def test_a_damaged_cache_is_made_anew(files, damage):
    compiled_in("cache")
    (file,) = Path("cache").rglob(files)
    file.write_bytes(damage(file.read_bytes()))
    assert "data saved" in compiled_in("cache").stdout
    assert "data saved" not in compiled_in("cache").stdout


@posix_only
def test_an_install_that_cannot_be_written_to_uses_the_home_folder_or_none():
    for name in ("file", "__pycache__"):  # Root can write anywhere, but not into a file.
        Path(name).touch()
    home, no_home = (
        {"HOME": str(Path(name).absolute()), "XDG_CACHE_HOME": str(Path(name).absolute())} for name in ("home", "file")
    )
    assert compiled_in("file/cache", **home).stderr == ""
    assert list(Path("home").rglob("tweezer-hil/kernels/*/*.nbi"))
    assert "NUMBA_CACHE_DIR" in compiled_in("file/cache", **no_home).stderr


@pytest.mark.parametrize("package", ["numba", "llvmlite"])
def test_the_packages_whose_insides_are_used_have_an_upper_bound(package):
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    (bound,) = re.findall(rf"{package}>=[\d.]+,<0\.(\d+)", " ".join(dependencies))
    assert int(version(package).split(".")[1]) < int(bound)
