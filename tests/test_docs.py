"""The manual's examples and links."""

import re

from tests.support.needs import ROOT


def test_the_python_example_prints_what_it_says(capsys):
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code)


def test_every_link_between_pages_arrives():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ], (page, anchor)


def test_every_path_that_the_developers_page_names_exists():
    packages = {"edge": "edge/fieldbit_edge", "codegen": "codegen/fieldbit_codegen"}
    paths = re.findall(r"`(\w+)/([\w/]*(?:\.py|/))`", (ROOT / "docs/development.md").read_text())
    assert len(paths) > 20
    for first, rest in paths:
        folder = first if first == "tests" else packages.get(first, f"host/fieldbit/{first}")
        assert (ROOT / folder / rest).exists(), f"{first}/{rest}"
