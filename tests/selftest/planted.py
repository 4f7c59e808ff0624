"""Steps that go wrong on purpose. The worker imports them, so this module imports little."""

import getpass
import os
import signal
import threading

from gpuboson._base.errors import warn
from gpuboson._engines.self_check import CheckFailed, repeat_once
from gpuboson._selftest.findings import LeftOut, compare


def process_id():
    print("a library's message, which must not be taken for the answer", flush=True)
    return {"process": os.getpid()}


def wrong():
    return compare(2.0, 1.0)


def too_long():
    raise LeftOut("it would take a year")


def crash():
    os.kill(os.getpid(), signal.SIGSEGV)


def hang():
    threading.Event().wait()


def freeze():
    """A stopped process cannot even end itself, like one that is stuck in a driver."""
    os.kill(os.getpid(), signal.SIGSTOP)


def wrong_once():
    failures = [CheckFailed("the sum")]

    def compute():
        if failures:
            raise failures.pop()
        return {}

    return repeat_once(compute)


def tell_names(host):
    message = f"{getpass.getuser()}@{host} cannot use {os.path.expanduser('~/private/cache.bin')}"
    warn(message)
    raise OSError(message)


def press_ctrl_c():
    os.killpg(0, signal.SIGINT)
    hang()
