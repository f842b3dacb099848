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


def test_each_usual_suite_is_published():
    assert {case.suite for case in USUAL} == {x for suites, _ in TABLES.values() for x in suites}
