"""The examples, the code in the README and the manual, and the site itself."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs_and_shows_something(path, tmp_path, capsys):
    # A copy saves its pictures beside itself, outside the checkout.
    copy = tmp_path / path.name
    copy.write_text(path.read_text())
    runpy.run_path(str(copy), run_name="__main__")
    if path.stem == "quickstart":
        assert "SciPy" in capsys.readouterr().out
    else:
        assert list(tmp_path.glob("output/*.png"))


@pytest.mark.parametrize(
    "path", [page for page in PAGES if CODE.search(page.read_text())], ids=lambda path: path.stem
)
def test_code_of_a_page_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in CODE.findall(path.read_text()):
        exec(compile(block, path.name, "exec"), names)


def test_readme_links_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text())
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []


def test_site_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path]
    built = subprocess.run(command, capture_output=True, text=True)
    assert (built.returncode, built.stderr) == (0, "")
    assert "NonnegativeLeastSquares" in (tmp_path / "api.html").read_text()
