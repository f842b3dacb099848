"""The file `results.jsonl`, which has one finished case on each line, and the summaries of it."""

import json
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks.case import Case
from benchmarks.cases.kernels import WORKLOADS
from benchmarks.libraries import EARLIER, OURS

Record = dict[str, Any]

FILE = "results.jsonl"
_FIELDS = ("case", "suite", "operation", "shape", "device", "ratio", "error", "peers", "details")

# The suites that each row of a summary covers.
SUMMARY: dict[str, Sequence[str]] = {
    "All large batches of square matrices": ["kernels"],
    "Large batches at n=5, 6, 12, 24 and 100, without gradients": ["off-grid"],
    "All workloads": WORKLOADS,
    **{f"Workloads: {kind}": [kind] for kind in WORKLOADS},
    "One Adam step": ["optimizers"],
    "One Adam step of length 1": ["long steps"],
    "One Muon update of four GPT-2 layers, against Optax": ["muon update"],
    "cayley at norms of 300 and more": ["large norms"],
    "qr, eigh, svd at n=3 and 4": ["small factorizations"],
    "qr, eigh, svd at n=5, 8 and 16, against JAX": ["medium factorizations"],
    "qr, eigh, svd from n=32, against JAX": ["large factorizations"],
    "qr, eigh, svd of one matrix in a loop, against JAX": ["single"],
    "qr, eigh, svd of one 8×8 matrix outside jit, against JAX": ["calls"],
    "spectral, for 100,000 3×3 matrices, against jnp.linalg": ["small spectral"],
    "spectral at n=64 and 512, against jnp.linalg": ["large spectral"],
    "A Hessian-vector product of Ogden's energy, for 100,000 3×3 matrices": ["energies"],
    "so3 conversions": ["so3"],
    "procrustes of 100,000 sets of 8 points": ["procrustes"],
    "procrustes of 5000×384 points with a decaying spectrum": ["embeddings"],
    "The gradient of a recurrent network with constant reflections": ["recurrent"],
    "logm": ["logm"],
    "householder.product with its gradient": ["householder"],
    "Structured operators, against the dense matrix": ["operators"],
    "minimize, against pymanopt": ["solves"],
}


def record(number: int, case: Case, found: Mapping[str, Any], device: str) -> Record:
    """A line of the file. Times are in seconds, and `error` is that of our own result.

    The ratio is the fastest peer's time over ours. A peer counts even if its result is NaN.
    """
    times = {name: x["seconds"] for name, x in found.items() if "seconds" in x}
    peers, fault = [x for x in case.calls if x not in (OURS, EARLIER)], found[OURS].get("fault")
    theirs = [times[name] for name in peers if name in times]
    ratio = min(theirs) / times[OURS] if theirs and not fault else None
    line: Record = dict(zip(_FIELDS, (number, *case.key, device), strict=False))
    line |= {"ratio": ratio, "times": times, "error": found[OURS].get("error"), "fault": fault}
    return line | {"peers": peers, "exact": case.allowed <= 0.01, "details": found}


def key(line: Record) -> tuple[Any, ...]:
    """That of the record's case."""
    return line["suite"], line["operation"], tuple(line["shape"])


def append(path: Path, line: Record) -> None:
    """Add a line, after whatever an interrupted run has left."""
    unfinished = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
    with path.open("a", encoding="utf-8") as file:
        file.write("\n" * unfinished + json.dumps(line) + "\n")


def read(path: Path) -> list[Record]:
    """The last record of each case and device. Any other line is reported and left out."""
    records: dict[Any, Record] = {}
    for number, text in enumerate(path.read_text("utf-8-sig", "replace").split("\n"), 1):
        try:
            line = json.loads(text)
        except ValueError:
            line = None
        if isinstance(line, dict) and all(field in line for field in _FIELDS):
            records[line["device"], key(line)] = line
        elif text.strip():
            print(f"Line {number} of {path} is no finished case, and is left out.")
    return [*records.values()]


def figure(x: float) -> str:
    """A positive number with at least two digits, and no exponent."""
    return f"{x:.{max(1 - math.floor(math.log10(x)), 0)}f}"


def shape_text(shape: Iterable[int]) -> str:
    """A shape, as the tables print it."""
    return "×".join(map(str, shape))


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table."""
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def one_line(line: Record) -> str:
    """The case, its ratio, and each contender's milliseconds with its error or its fault."""
    parts = []
    for name, x in line["details"].items():
        notes = [f"{x['error']:.0e}" if "error" in x else "", x.get("fault"), x.get("message")]
        time = f" {figure(1e3 * x['seconds'])}" if "seconds" in x else ""
        parts.append(f"{name}{time} ({', '.join(filter(None, notes))})")
    ratio = f"{line['ratio']:.2f}×" if line["ratio"] else "no ratio"
    return f"{line['operation']} | {shape_text(line['shape'])} | {ratio} | {', '.join(parts)}"


def against_earlier(line: Record) -> Record:
    """The record with the earlier commit as its only peer."""
    times = line["times"]
    return line | {"ratio": times[EARLIER] / times[OURS] if {EARLIER, OURS} <= {*times} else None}


def means(groups: Mapping[str, Iterable[Record]]) -> str:
    """The geometric mean and the least ratio of each group that was measured."""
    rows = []
    for title, lines in groups.items():
        if ratios := [x["ratio"] for x in lines if x["ratio"]]:
            mean = statistics.geometric_mean(ratios)
            rows.append([title, str(len(ratios)), f"{mean:.1f}×", f"{min(ratios):.2f}×"])
    return markdown(["", "Cases", "Geometric mean", "Lowest"], rows)


def by_suite(
    records: Sequence[Record], groups: Mapping[str, Sequence[str]]
) -> dict[str, list[Record]]:
    """The records of each group of suites."""
    return {title: [x for x in records if x["suite"] in own] for title, own in groups.items()}


def summary(records: Sequence[Record]) -> str:
    """One row for each kind of case."""
    return means(by_suite(records, SUMMARY))


def by_device(records: Sequence[Record]) -> str:
    """One row for each device and group of cases."""
    titles = {"kernels": "The grid", **dict.fromkeys(WORKLOADS, "Workloads")}
    groups: dict[tuple[str, str], list[Record]] = {}
    for x in records:
        title = titles.get(x["suite"], x["suite"].capitalize())
        title = f"Against ours with {x['peers'][0]}" if x["suite"] == "experiments" else title
        groups.setdefault((x["device"], title), []).append(x)
    rows = []
    for names, lines in groups.items():
        ratios = [x["ratio"] for x in lines if x["ratio"]]
        # The error of `approximate_polar` is by design.
        errors = [x["error"] for x in lines if x["error"] is not None and x.get("exact", True)]
        figures = [f"{f(ratios):.2f}×" if ratios else "" for f in (statistics.geometric_mean, min)]
        failed = str(sum(bool(x.get("fault")) for x in lines))
        worst = f"{max(errors):.0e}" if errors else ""
        rows.append([*names, str(len(lines)), *figures, worst, failed])
    header = ["Device", "", "Cases", "Geometric mean", "Lowest", "Largest error", "Failed"]
    return markdown(header, rows)
