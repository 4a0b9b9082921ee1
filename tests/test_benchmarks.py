"""The benchmarks' cases are valid, and their figures land in the docs."""

import pytest

import dbfe_fem
from benchmarks import cases, pages
from benchmarks.small_cases import SMALL


def test_figures_replace_only_their_own_places(tmp_path):
    readme = tmp_path / "README.md"
    readme.write_text("In <!--[time]-->9<!--[]--> s, <!--[other]-->1<!--[]-->.\n\n<!--[rows]--><!--[]-->\n")
    for _ in range(2):
        pages.write({"time": "5", "rows": pages.table("a | b", [[1, 2]])}, tmp_path)
    pages.write({"time": "4"}, tmp_path)
    assert readme.read_text() == (
        "In <!--[time]-->4<!--[]--> s, <!--[other]-->1<!--[]-->.\n\n"
        "<!--[rows]-->\n\n| a | b |\n|---|---|\n| 1 | 2 |\n\n<!--[]-->\n"
    )
    with pytest.raises(KeyError, match="nowhere"):
        pages.write({"nowhere": "1"}, tmp_path)


@pytest.mark.parametrize("make", [*SMALL.values(), cases.pumping, cases.sharp, cases.plume])
def test_a_case_is_valid(make, tmp_path):
    assert dbfe_fem.check(dbfe_fem.load(make(tmp_path))).summary["mesh"]["cells"] > 0
