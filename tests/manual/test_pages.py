"""The manual's links lead somewhere, and its picture of the pipeline is the real one."""

import re
from itertools import pairwise

import dagster as dg
import pytest
import thresholds
from manual_page import ROOT, Section

from pvfleet import build_definitions

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    assert [page.name for page in PAGES[2:] if page != index and f"({page.name})" not in prose(index)] == []


def test_every_picture_is_shown():
    shown = "".join(map(prose, PAGES))
    assert [path.name for path in ROOT.glob("docs/pictures/*") if f"pictures/{path.name})" not in shown] == []


def test_the_thresholds_are_those_of_the_code():
    assert thresholds.PAGE.read_text(encoding="utf-8") == thresholds.page(), "run: make thresholds"


def test_the_architecture_page_has_every_asset_and_only_true_edges(tmp_path):
    graph = build_definitions(tmp_path, tmp_path / "out").resolve_asset_graph()
    names = {key.to_user_string() for key in graph.get_all_asset_keys()}
    drawing = Section("architecture", "Assets").block("")
    assert set(re.findall(r"\w+", drawing)) == names
    for line in drawing.splitlines():
        for parents, children in pairwise(re.findall(r"\w+", part) for part in line.split("→")):
            for child in children:
                assert set(map(dg.AssetKey, parents)) <= graph.get(dg.AssetKey(child)).parent_keys, child
