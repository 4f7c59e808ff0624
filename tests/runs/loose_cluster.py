"""A Dask cluster on loopback whose processes nobody restarts, as under a batch queue."""

import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

from ..processes import environment, start
from .common import wait_for


class LooseCluster:
    def __init__(self, folder):
        self.folder, self.processes = Path(folder), []
        self.folder.mkdir()
        self.file = self.folder / "scheduler.json"
        self.scheduler = self._start(
            "scheduler", "--port", 0, "--scheduler-file", self.file, "--dashboard-address"
        )
        wait_for(lambda: self.file.exists() and self.file.read_text().rstrip().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes:
            process.kill()
            process.wait()

    def _start(self, role, *flags):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *map(str, flags)]
        command += ["127.0.0.1:0", "--host", "127.0.0.1", "--no-dashboard"]
        log = self.folder / f"{len(self.processes)}.log"
        variables = environment(DASK_TEMPORARY_DIRECTORY=str(self.folder))
        with log.open("w") as file:
            process = subprocess.Popen(command, env=variables, stdout=file, stderr=file)
        process.log = log
        self.processes.append(process)
        return process

    def add_workers(self, count=1, wait=True, preload=None):
        """Starts workers. `preload` defines a ``dask_setup(worker)`` that each calls first."""
        flags = self.address, "--no-nanny", "--nthreads", 1, "--memory-limit", 0
        if preload:
            flags += "--preload", preload
        workers = [self._start("worker", *flags, "--dashboard-address") for _ in range(count)]
        if wait:
            wait_for(lambda: all("Registered to" in one.log.read_text() for one in workers))
        return workers

    def run(self, *flags, code=None):
        """Starts ``gpuboson run`` on this cluster."""
        process = start("run", *flags, "--scheduler", self.file, code=code)
        self.processes.append(process)
        return Watched(process)


class Watched:
    """A process whose standard error, `said`, can be read while it runs."""

    def __init__(self, process):
        self.process, self.said = process, ""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stderr, self.process.stdout:
            for line in self.process.stderr:
                self.said += line

    def wait_to_say(self, text):
        wait_for(lambda: text in self.said or not self._reader.is_alive())
        assert text in self.said, self.said

    def status(self, seconds=200):
        """Waits for the exit status, and asserts that no traceback or Dask log was printed."""
        status = self.process.wait(seconds)
        self._reader.join()
        assert "Traceback" not in self.said, self.said
        assert " - distributed" not in self.said, self.said
        return status


def freeze(process):
    process.send_signal(signal.SIGSTOP)


def thaw(process):
    process.send_signal(signal.SIGCONT)
