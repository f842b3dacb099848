"""The command that writes measured tables into the manual."""

from benchmarks.cases import USUAL
from benchmarks.publish import MARKED, PAGES, TABLES, with_tables

PAGE = """Before.

<!-- measured -->

| old |
| --- |
| 1 |

Between.

<!-- not-measured -->

| kept |
| --- |

| unmarked |
| --- |
"""


def test_only_the_measured_table_is_replaced():
    written = with_tables(PAGE, {"measured": "| new \\1 |\n| --- |\n", "unused": "| x |\n"})
    assert written == PAGE.replace("| old |\n| --- |\n| 1 |\n", "| new \\1 |\n| --- |\n")


def test_each_table_has_one_place_in_the_manual():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    names = MARKED.findall(text)
    assert len(set(names)) == len(names) == text.count("\n<!--")
    assert {*TABLES, "device", "first_calls", "gpu_kernels", "gpu_muon"} <= set(names)


def test_the_tables_for_contributors_are_beside_the_benchmark():
    (page,) = (x for x in PAGES if x.parent.name == "benchmarks")
    assert {"paths", "gpu_kernels", "gpu_muon"} <= set(MARKED.findall(page.read_text("utf-8")))


def test_the_headline_keeps_sizes_and_nearly_orthogonal_matrices_apart():
    ratios = {3: 8, 4: 2, 8: 3, 16: 3, 32: 3, 64: 3, 256: 1, 1024: 4}
    lines = [
        {"suite": suite, "operation": name, "shape": shape}
        | {"ratio": 50 if "near" in name else ratios[shape[-1]]}
        for suite, name, shape in (case.key for case in USUAL if case.suite == "kernels")
    ]
    rows = [row.strip(" |").split(" | ") for row in TABLES["headline"][1](lines).splitlines()[2:]]
    assert [row[1:] for row in rows] == [
        ["14", "4.0×", "2.00×"],
        ["28", "3.0×", "3.00×"],
        ["14", "2.0×", "1.00×"],
        ["16", "50.0×", "50.00×"],
    ]


def test_each_usual_suite_is_published():
    assert {case.suite for case in USUAL} == {x for suites, _ in TABLES.values() for x in suites}
