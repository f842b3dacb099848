"""Write the measured tables into the manual and the two READMEs.

A page marks each table's place with a line `<!-- NAME -->` before it. The table comes from a
`results.jsonl`, or from the file `NAME.md` that another command wrote. Tables that were not
measured in full stay as they are.
"""

import argparse
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from benchmarks import report
from benchmarks.cases import USUAL
from benchmarks.cases.kernels import NEAR, WORKLOADS
from benchmarks.cases.variants import WITHOUT
from benchmarks.libraries import OURS
from benchmarks.report import Record, figure, markdown, shape_text

_ROOT = Path(__file__).parent.parent
PAGES = [_ROOT / "README.md", _ROOT / "benchmarks/README.md", *sorted(_ROOT.glob("docs/*.md"))]
MARKED = re.compile(r"<!-- ([\w-]+) -->\n\n(?:\|.*\n)+")

_SIZES = {"n=3 and 4": (3, 4), "n=8 to 64": (8, 64), "n=256 and 1024": (256, 1024)}
_HEADLINE: dict[str, Sequence[str]] = {
    "Workloads: Muon, adapters, loops, tall matrices, other dtypes": WORKLOADS,
    "One Adam step on orthogonal weights": ["optimizers"],
    "One Muon update of four GPT-2 layers": ["muon update"],
    "Structured operators, against the dense matrix": ["operators"],
}


def _ratio(line: Record) -> str:
    time = figure(1e3 * line["times"][OURS])
    return f"**{figure(line['ratio'])}** ({time})" if line["ratio"] else time


def _headline(lines: Sequence[Record]) -> str:
    """Small and nearly orthogonal matrices gain the most, so they get rows of their own."""
    grid = [x for x in lines if x["suite"] == "kernels"]
    near = [x for x in grid if x["operation"].startswith(NEAR.name)]
    groups = {
        f"Batches at {sizes}": [x for x in grid if low <= x["shape"][-1] <= high and x not in near]
        for sizes, (low, high) in _SIZES.items()
    }
    groups["The polar factor of nearly orthogonal matrices, at all those sizes"] = near
    return report.means(groups | report.by_suite(lines, _HEADLINE))


def _by_size(lines: Sequence[Record]) -> str:
    """One row for each operation."""
    sizes = [*dict.fromkeys(x["shape"][-1] for x in lines)]
    entries = {(x["operation"], x["shape"][-1]): _ratio(x) for x in lines}
    names = dict.fromkeys(x["operation"] for x in lines)
    rows = [[name, *(entries[name, n] for n in sizes)] for name in names]
    return markdown(["", *(f"n={n}" for n in sizes)], rows)


def _listed(lines: Sequence[Record]) -> str:
    """One row for each case."""
    rows = [[x["operation"], shape_text(x["shape"]).removeprefix("1×"), _ratio(x)] for x in lines]
    compared = any(x["ratio"] for x in lines)
    return markdown(["", "Shape", "Ratio (our time, ms)" if compared else "Time, ms"], rows)


def _training(lines: Sequence[Record]) -> str:
    """Our optimizers, and then the peers as they were measured beside the first."""
    runs = {f"`{x['operation']}`": x["details"][OURS] for x in lines}
    runs |= {peer: lines[0]["details"][peer] for peer in lines[0]["peers"]}
    rows = [
        [name, figure(1e3 * x["seconds"]), str(x["steps"]), f"{x['rate']:g}", f"{x['error']:.0e}"]
        for name, x in runs.items()
    ]
    return markdown(["", "Time, ms", "Steps", "Learning rate", "Orthogonality error"], rows)


def _adapters(lines: Sequence[Record]) -> str:
    """Each of our adapters, and LoRA as it was measured beside it."""
    rows = []
    for line in lines:
        both = [line["details"][name] for name in (OURS, "lora")]
        sizes = [1e3 * x["seconds"] for x in both] + [x["temporary_bytes"] / 2**20 for x in both]
        rows.append([line["operation"], *map(figure, sizes)])
    return markdown(["", "Time, ms", "LoRA's", "Temporaries, MiB", "LoRA's"], rows)


def _beside_each_peer(lines: Sequence[Record]) -> str:
    """Our time with and without the gradient, and that of each peer."""
    times = {
        (x["operation"], *x["shape"]): {k: figure(1e3 * t) for k, t in x["times"].items()}
        for x in lines
    }
    rows = []
    for (name, *shape), own in times.items():
        if not name.endswith("gradient"):
            both = times.get((f"{name} gradient", *shape), {}).get(OURS, "")
            peers = "; ".join(f"{peer} {time}" for peer, time in own.items() if peer != OURS)
            rows.append([name, shape_text(shape), own[OURS], both, peers])
    return markdown(["", "Shape", "Time, ms", "With the gradient", "Others"], rows)


def _paths(lines: Sequence[Record]) -> str:
    rows = []
    for line in lines:
        times = line["times"]
        lead = f"{times['jax'] / times[WITHOUT]:.1f}×" if "jax" in times else ""
        gain = f"{times[WITHOUT] / times[OURS]:.1f}×"
        rows.append([line["operation"], shape_text(line["shape"]), gain, lead])
    return markdown(["Path and call", "Shape", "Gain", "Lead without it"], rows)


def _suites(groups: Mapping[str, Sequence[str]]) -> list[str]:
    return [suite for own in groups.values() for suite in own]


# For each table, its suites and its form.
TABLES: dict[str, tuple[Sequence[str], Callable[[Sequence[Record]], str]]] = {
    "headline": (["kernels", *_suites(_HEADLINE)], _headline),
    "summary": (_suites(report.SUMMARY), report.summary),
    "kernels": (["kernels"], _by_size),
    "losses": (["kernels", *WORKLOADS], lambda xs: _listed([x for x in xs if x["ratio"] < 1])),
    "partial": (["partial", "partial gradients"], _beside_each_peer),
    "adapters": (["adapters"], _adapters),
    "training": (["training"], _training),
    "retractions": (["retractions"], _listed),
    "paths": (["paths"], _paths),
}


def _timed_tables(records: Sequence[Record]) -> dict[str, str]:
    """Those whose cases all succeeded on the device of the last record."""
    measured = {
        report.key(x): x for x in records if x["device"] == records[-1]["device"] and not x["fault"]
    }
    tables = {}
    for name, (suites, form) in TABLES.items():
        keys = [case.key for case in USUAL if case.suite in suites]
        if all(key in measured for key in keys):
            tables[name] = form([measured[key] for key in keys])
    return tables


def with_tables(page: str, tables: Mapping[str, str]) -> str:
    """The text of a page, with each marked table replaced if it is among `tables`."""
    return MARKED.sub(
        lambda old: f"<!-- {old[1]} -->\n\n{tables[old[1]]}" if old[1] in tables else old[0], page
    )


def main() -> None:
    """Replace each marked table that was measured."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.publish", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"), help="folder to read")
    parser.add_argument("--device", type=Path, help="a results.jsonl of benchmarks.device")
    options = parser.parse_args()
    tables = {path.stem: path.read_text("utf-8") for path in options.out.glob("*.md")}
    if (options.out / report.FILE).exists():
        tables |= _timed_tables(report.read(options.out / report.FILE))
    if path := options.device:
        path = path / report.FILE if path.is_dir() else path
        if not (path.exists() and (records := report.read(path))):
            parser.error(f"{path} holds no finished case")
        tables["device"] = report.by_device(records)
    for page in PAGES:
        text = page.read_text("utf-8")
        page.write_text(with_tables(text, tables), "utf-8")
        for name in MARKED.findall(text):
            print(f"{'Wrote' if name in tables else 'Kept'} {name}")


if __name__ == "__main__":
    main()
