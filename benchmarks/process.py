"""Running a contender in a process of its own, under a time limit."""

import json
import os
import select
import subprocess
import time
from pathlib import Path
from typing import Any

from benchmarks.cell import Cell

# Thread pools spin for a moment after their last task, which would slow the next contender.
_SETTLE = 0.1


class Contender:
    """A worker that starts on demand, and again after it hangs or dies."""

    def __init__(self, name: str, python: str, limit: float) -> None:
        self._command = [python, "-m", "benchmarks.worker", name]
        self._limit = limit
        self._process: subprocess.Popen[str] | None = None

    def measure(self, cell: Cell) -> dict[str, Any]:
        """The worker's answer, or a fault."""
        if self._process is None:
            root = str(Path(__file__).parent.parent)
            shared = {"PYTHONPATH": root, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
            pipe = subprocess.PIPE
            self._process = subprocess.Popen(
                self._command, stdin=pipe, stdout=pipe, text=True, env=os.environ | shared
            )
        requests, answers = self._process.stdin, self._process.stdout
        assert requests is not None and answers is not None
        print(json.dumps(cell[:3]), file=requests, flush=True)
        ready = select.select([answers], [], [], self._limit)[0]
        if ready and (line := answers.readline()):
            time.sleep(_SETTLE)
            return json.loads(line)
        self.stop()
        return {"fault": "crashes" if ready else "over limit"}

    def stop(self) -> None:
        """End the worker."""
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None
