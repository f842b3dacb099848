"""Time orthojax beside its peers, and check each result. It installs nothing."""

import argparse
import io
import math
import shutil
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import Any

from benchmarks import report
from benchmarks.case import Case
from benchmarks.cases import BY_KEY, ON_A_DEVICE, USUAL
from benchmarks.libraries import EARLIER, OURS
from benchmarks.runner import Runner

# For so many seconds each contender is timed in a case, and under a limit of minutes.
_SECONDS, _HURRIED = 0.3, 0.12
# The seconds that are kept for starting, for ending the workers and for the table.
_RESERVE = 4


def _options(defaults: dict[str, Any]) -> tuple[argparse.Namespace, dict[int, Case]]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add, suites = parser.add_argument, dict.fromkeys(x.suite for x in BY_KEY.values())
    add("--minutes", type=float, help="end in time, and take the most valuable cases first")
    add("--suites", nargs="+", choices=suites, metavar="SUITE", help=", ".join(suites))
    add("--operations", nargs="+", metavar="NAME", help="as --list prints them")
    add("--sizes", nargs="+", type=int, metavar="N", help="lengths of the last axis")
    add("--without", nargs="+", default=[], metavar="PEER", help="peers to leave out")
    add("--beside", metavar="COMMIT", help="also time orthojax at this commit")
    add("--start", type=int, default=1, metavar="CASE", help="continue from this case")
    add("--list", action="store_true", help="only print the numbered cases")
    add("--torch-python", default=sys.executable, help="interpreter with PyTorch")
    add("--limit", type=float, default=60, help="seconds for a contender's case")
    add("--out", type=Path, default=Path("out/benchmark"), help="folder to write")
    parser.set_defaults(**defaults)
    options = parser.parse_args()
    if options.minutes is not None and not options.minutes > 0:
        parser.error("--minutes must be positive")
    usual = {x.suite for x in USUAL}
    others = [x for x in ON_A_DEVICE if x.suite in {*(options.suites or ())} - usual]
    chosen = {}
    for number, case in enumerate(ON_A_DEVICE if options.minutes else USUAL + others, 1):
        wanted = [(case.suite, options.suites), (case.name, options.operations)]
        if number >= options.start and all(
            not some or own in some for own, some in [*wanted, (case.shape[-1], options.sizes)]
        ):
            earlier = {EARLIER: case.calls[OURS]} if options.beside else {}
            chosen[number] = case.but(calls={**case.without(*options.without).calls, **earlier})
    if not chosen:
        parser.error("no case matches; --list prints them all")
    return options, chosen


def _checkout(commit: str, folder: Path) -> Path:
    """A new folder inside this one that holds the package `orthojax` as it was at a commit."""
    command, root = ["git", "archive", commit, "orthojax"], Path(__file__).parent.parent
    archive = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True).stdout
    library = (folder / "earlier").resolve()
    shutil.rmtree(library, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(library, filter="data")
    return library


def main(**defaults: Any) -> None:
    """Append each finished case to the file, print a summary last, and fail if orthojax did."""
    began, (options, cases) = time.monotonic(), _options(defaults)
    if options.list:
        for number, x in cases.items():
            print(f"{number} | {x.suite} | {x.name} | {report.shape_text(x.shape)}")
        return
    options.out.mkdir(parents=True, exist_ok=True)
    path, lines = options.out / report.FILE, []
    path.touch()
    earlier = _checkout(options.beside, options.out) if options.beside else None
    deadline = began + 60 * (options.minutes or math.inf) - _RESERVE
    with Runner(options.torch_python, options.limit, deadline, earlier) as runner:
        if "fault" in runner.device:
            sys.exit(f"JAX did not start: {runner.device.get('message', runner.device['fault'])}")
        print(runner.describe(), flush=True)
        cases = {i: case for i, x in cases.items() if (case := runner.possible(x))}
        measured = runner.measure([*cases.values()], _HURRIED if options.minutes else _SECONDS)
        for (number, case), found in zip(cases.items(), measured, strict=False):
            lines.append(report.record(number, case, found, runner.device["name"]))
            report.append(path, lines[-1])
            print(f"[{number}/{max(cases)}] {report.one_line(lines[-1])}", flush=True)
    errors = [f"orthojax failed in case {x['case']}: {x['fault']}" for x in lines if x["fault"]]
    errors += [f"{name} fails to import: {error}" for name, error in runner.broken.items()]
    print(*(f"Error: {error}" for error in errors), sep="\n", file=sys.stderr, flush=True)
    left = [*cases][len(lines) :]
    print(f"Wrote {path}.", f"To continue, pass --start {left[0]}." if left else "All cases ran.")
    if options.beside:
        print(f"\nThe time at {options.beside} over today's:\n")
        print(report.summary([*map(report.against_earlier, lines)]), end="")
    table = report.by_device(report.read(path)) if options.minutes else report.summary(lines)
    print(f"\n{table}", end="")
    sys.exit(bool(errors))


if __name__ == "__main__":
    main()
