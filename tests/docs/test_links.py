"""Every relative link in the manual leads to a file, and to a heading if it names one.

So does every mention of a page in the source, its messages, the examples and the tests.
"""

import re

import pytest

from tests.pages import ROOT

MANUAL = set(ROOT.glob("docs/**/*.md"))
PAGES = sorted([ROOT / "README.md", *MANUAL, *ROOT.glob("examples/**/*.md")])
FOLDERS = ("core", "node", "broker", "orchestrator", "examples", "benchmarks", "tests", "docs")


def prose_of(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors_of(page):
    """As GitHub makes them: in lower case, with no punctuation, and with a dash for each space."""
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links_of(page):
    return re.findall(r"\]\((?!\w+:)([^)]+)\)", prose_of(page))


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


def sources():
    inner = (path for folder in FOLDERS for path in (ROOT / folder).rglob("*"))
    for path in (*ROOT.iterdir(), *inner):
        if path.is_file() and path.suffix not in (".md", ".pyc", ".png"):
            yield path


def dead_mentions(text):
    mentions = re.findall(r"\bdocs/[\w/-]+\.md(?:#[\w-]+)?", text)
    return [each for each in mentions if not resolves(each, ROOT / "README.md")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_resolve(page):
    assert [link for link in links_of(page) if not resolves(link, page)] == []


def test_the_readme_leads_to_every_page():
    linked = {ROOT / link.partition("#")[0] for link in links_of(ROOT / "README.md")}
    assert MANUAL - linked == set()


def test_the_source_mentions_only_pages_that_exist():
    dead = {str(p.relative_to(ROOT)): dead_mentions(p.read_text("latin-1")) for p in sources()}
    assert {path: mentions for path, mentions in dead.items() if mentions} == {}


def test_dead_mentions_are_found():
    live = "docs/reference/limits.md#brokers"
    dead = [live.replace("limits", "gone"), live.replace("brokers", "gone")]
    assert dead_mentions(f"See {live}, {dead[0]} and {dead[1]}.") == dead


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# Use `solve`, now\n[a](#use-solve-now) [b](#use) [c](gone.md) [d](page.md)\n")
    assert [link for link in links_of(page) if not resolves(link, page)] == ["#use", "gone.md"]
