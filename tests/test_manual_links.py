"""Every link in the manual, and every page that the source names, leads somewhere."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
INDEX = ROOT / "docs" / "README.md"
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
SOURCE_FOLDERS = ("backbench", "benchmarks", "configs", "examples", "firmware", "tests", ".ci", ".github")
SOURCE_SUFFIXES = {"", ".py", ".c", ".h", ".mk", ".yaml", ".yml", ".html", ".js", ".ipynb"}


def prose_of(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text("utf-8"))


def links_on(page):
    return [link for link in re.findall(r"\]\(([^)]+)\)", prose_of(page)) if "://" not in link]


def anchors_on(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors_on(target))


def test_every_relative_link_and_anchor_resolves():
    pages = [*MANUAL, ROOT / "README.md", ROOT / "CONTRIBUTING.md"]
    links = [(page, link) for page in pages for link in links_on(page)]
    assert links
    assert [f"{page.relative_to(ROOT)}: {link}" for page, link in links if not resolves(link, page)] == []


def test_every_page_that_the_source_names_exists():
    files = [*ROOT.glob("*.md"), ROOT / "Makefile", ROOT / "pyproject.toml"]
    for folder in SOURCE_FOLDERS:
        files += [path for path in (ROOT / folder).rglob("*") if path.suffix in SOURCE_SUFFIXES]
    named = [
        (file, page)
        for file in filter(Path.is_file, files)
        for page in re.findall(r"\bdocs/[\w/-]+\.md(?:#[\w-]+)?", file.read_text("utf-8", "ignore"))
    ]
    assert named
    missing = [(file, page) for file, page in named if not resolves(page, ROOT / "README.md")]
    assert [f"{file.relative_to(ROOT)}: {page}" for file, page in missing] == []


def test_the_index_leads_to_every_page():
    listed = {INDEX.parent / link.partition("#")[0] for link in links_on(INDEX)}
    assert set(MANUAL) - listed == {INDEX}
