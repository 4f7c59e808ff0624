"""Runs the product as a user does, in a process of its own."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "gpuboson"]


def environment(**more):
    """The child buffers its output as a user's would, whatever this process was given."""
    return {**os.environ, "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "", **more}


def start(*arguments, code=None, **options):
    command = COMMAND if code is None else [sys.executable, "-c", code]
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "env": environment(),
        **options,
    }
    return subprocess.Popen([*command, *map(str, arguments)], text=True, **options)


def finish(process):
    """Returns the exit status, standard output and standard error."""
    try:
        out, err = process.communicate(timeout=200)
    finally:
        process.kill()
    return process.returncode, out, err


def python(code, **variables):
    """Runs code that must succeed, and returns the finished process."""
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment(**variables), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def obey_permissions():
    """A ``preexec_fn`` after which root, too, is bound by the permissions of files, on Linux."""
    if os.geteuid() == 0:
        drop_capability, override_permissions, search_anywhere = 24, 1, 2
        for capability in override_permissions, search_anywhere:
            assert ctypes.CDLL(None).prctl(drop_capability, capability, 0, 0, 0) == 0


def sanitizer_variables():
    """What Python needs to load code built with AddressSanitizer."""
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    # Python itself frees little at exit, and the emulator's fibers have stacks of their own.
    options = "detect_leaks=0:detect_stack_use_after_return=0"
    return {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": options}
