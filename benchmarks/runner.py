"""Measuring cases in workers. Several are prepared at once, and then each is timed alone."""

import functools
import json
import os
import select
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Self

from benchmarks.case import Case
from benchmarks.libraries import EARLIER, FLAGS, ON_PYTORCH, OURS, PACKAGES

# What each contender measured in a case.
Found = dict[str, dict[str, Any]]

_OPTIONAL = sorted({*PACKAGES.values(), "sklearn"})
# A worker that has held more memory than this is replaced.
_MOST_BYTES = 4 * 2**30
# Each worker holds a share of a GPU's memory.
_MOST_WORKERS = 8
# The contenders take so many turns, so that a slow spell of the machine hits them all.
_TURNS = 3
# A call that takes longer than this many seconds gets only one turn.
_VERY_SLOW = 0.5
# A CPU's thread pools spin for a moment after their last task, which would slow the next turn.
_SETTLE = 0.05
_CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


class Setup(NamedTuple):
    """What a worker starts with. Contenders of one setup can share a worker."""

    python: str = sys.executable
    framework: str = "jax"  # two frameworks in one process would fight over threads and memory
    library: Path | None = None  # a folder with another version of orthojax
    flags: str = ""  # for XLA


class Worker:
    """A process that starts on demand, and again after it has been stopped."""

    def __init__(self, setup: Setup) -> None:
        self._command = [setup.python, "-P", "-m", "benchmarks.worker"]
        places = [setup.library, Path(__file__).parent.parent, os.environ.get("PYTHONPATH")]
        self._variables = os.environ | {
            "PYTHONPATH": os.pathsep.join(str(place) for place in places if place),
            "BENCHMARK_FRAMEWORK": setup.framework,
            "PYTHONWARNINGS": "ignore:logm result may be inaccurate",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {setup.flags}".strip(),
        }
        self.process: subprocess.Popen[str] | None = None

    def ask(self, limit: float, *request: Any) -> dict[str, Any]:
        """The answer within so many seconds, or a fault."""
        if limit <= 0:
            return {"fault": "over limit"}
        if self.process is None or self.process.poll() is not None:
            pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self.process = subprocess.Popen(self._command, env=self._variables, **pipes)
        requests, answers = self.process.stdin, self.process.stdout
        assert requests is not None and answers is not None
        print(json.dumps(request), file=requests, flush=True)
        ready = select.select([answers], [], [], limit)[0]
        line = answers.readline() if ready else ""
        answer: Any = json.loads(line) if line else {"fault": "crashes" if ready else "over limit"}
        # An error may have broken a GPU's context, and an allocator keeps what it once held.
        if answer.get("fault", "NaN") != "NaN" or answer.get("bytes", 0) > _MOST_BYTES:
            self.stop()
        return answer

    def stop(self) -> None:
        """End the process."""
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
            self.process = None


class Runner:
    """A pool of workers, as a context."""

    def __init__(self, torch_python: str, limit: float, deadline: float, earlier: Path | None):
        """`limit` is in seconds for one request. `deadline` is a time of `time.monotonic`."""
        self._limit, self._deadline, self._size = limit, deadline, min(_CORES, _MOST_WORKERS)
        self._torch, self._earlier = Setup(torch_python, "torch"), Setup(library=earlier)
        self._workers: list[Worker] = []
        self._idle: dict[Setup, list[Worker]] = defaultdict(list)
        self._threads = ThreadPoolExecutor(self._size)
        self.device: dict[str, Any] = {}
        self.found: dict[str, str] = {}  # the version of each optional package that is there
        self.broken: dict[str, str] = {}  # the error of each that is there, but fails to import

    def __enter__(self) -> Self:
        """Find the device and the optional packages."""
        requests = [(OURS, "device"), *((package, "find", package) for package in _OPTIONAL)]
        answers = self._threads.map(lambda x: self._ask_any(self._deadline, *x)[1], requests)
        self.device = next(answers)
        for package, answer in zip(_OPTIONAL, answers, strict=True):
            if "version" in answer:
                self.found[package] = answer["version"]
            elif "fault" in answer and time.monotonic() < self._deadline:
                self.broken[package] = answer.get("message", answer["fault"])
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.stop()

    def possible(self, case: Case) -> Case | None:
        """The case without the peers that are missing, or None if its data is missing."""
        missing = (name for name, package in PACKAGES.items() if package not in self.found)
        return case.without(*missing) if case.needs in (None, *self.found) else None

    def measure(self, cases: Sequence[Case], seconds: float) -> Iterator[Found]:
        """The results in order, until the deadline. Each contender is timed for about `seconds`."""
        for start in range(0, len(cases), self._size):
            batch = cases[start : start + self._size]
            # The cases that are ready by then can still be timed.
            ready_by = self._deadline - 1 - len(batch) * 5 * seconds
            ask, submit = functools.partial(self._ask_any, ready_by), self._threads.submit
            asked = [{x: submit(ask, x, "prepare", _job(x, c)) for x in c.calls} for c in batch]
            answered = [{name: x.result() for name, x in own.items()} for own in asked]
            for case, own in zip(batch, answered, strict=True):
                found = self._timed(case, own, seconds)
                if any(x.get("late") for x in found.values()):
                    return
                yield found
            for worker in {worker for own in answered for worker, _ in own.values()}:
                if worker.process:
                    self._ask(worker, self._deadline, "forget")

    def _timed(self, case: Case, prepared: dict[str, Any], seconds: float) -> Found:
        found = {name: answer for name, (_, answer) in prepared.items()}
        times: dict[str, list[float]] = defaultdict(list)
        for name in [*found] * _TURNS:
            if found[name].get("fault", "NaN") != "NaN" or min(times[name], default=0) > _VERY_SLOW:
                continue
            job = _job(name, case)
            answer = self._ask(prepared[name][0], self._deadline, "clock", job, seconds / _TURNS)
            times[name] += answer.pop("times", [])
            found[name] |= answer
            time.sleep(_SETTLE if self.device.get("platform") == "cpu" else 0)
        if not found[OURS].get("error", 0) <= case.allowed:
            found[OURS] |= {"fault": "large error"}
        medians = {name: {"seconds": statistics.median(x)} for name, x in times.items() if x}
        return {name: x | medians.get(name, {}) for name, x in found.items()}

    def _ask_any(self, deadline: float, name: str, *request: Any) -> tuple[Worker, dict[str, Any]]:
        """Ask an idle worker that suits this contender."""
        setup = self._earlier if name == EARLIER else Setup(flags=FLAGS.get(name, ""))
        setup = self._torch if PACKAGES.get(name, name) in ON_PYTORCH else setup
        try:
            worker = self._idle[setup].pop()
        except IndexError:
            self._workers.append(worker := Worker(setup))
        answer = self._ask(worker, deadline, *request)
        self._idle[setup].append(worker)
        return worker, answer

    def _ask(self, worker: Worker, deadline: float, *request: Any) -> dict[str, Any]:
        """The answer, which is `late` if the deadline cut it off."""
        left = deadline - time.monotonic()
        answer = worker.ask(min(self._limit, left), *request)
        late = answer.get("fault") == "over limit" and left < self._limit
        return answer | {"late": True} if late else answer

    def describe(self) -> str:
        """The device, and which peers were found."""
        found = ", ".join(f"{name} {version}".strip() for name, version in self.found.items())
        absent = sorted({*PACKAGES.values()} - {*self.found, *self.broken})
        return (
            f"JAX {self.device['version']} on {self.device['name']}, with {_CORES} CPU cores\n"
            f"Found beside JAX, Optax and SciPy: {found or 'nothing'}\n"
            f"Not installed: {', '.join(absent) or 'nothing'}"
        )


def _job(name: str, case: Case) -> tuple[Any, ...]:
    return OURS if name == EARLIER else name, case.key
