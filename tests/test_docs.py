"""The manual's code runs, and its links lead somewhere."""

import re

import pytest

from tests.support import ROOT, launch, script_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


# The tutorial on writing a method has a test of its own.
WITH_CODE = [page for page in PAGES if "```python" in page.read_text() and page.name != "own-method.md"]


# Each page compiles kernels of its own, so most are left to the validations.
QUICK = {"README.md", "python.md", "diffusion.md", "kernels.md"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=() if page.name in QUICK else pytest.mark.validate) for page in WITH_CODE],
    ids=lambda page: page.name,
)
def test_the_code_of_a_page_runs_on_two_ranks(page, tmp_path):
    launch(script_of(page, tmp_path), ranks=2, cwd=tmp_path)


def test_links_lead_somewhere():
    for page in PAGES:
        text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
