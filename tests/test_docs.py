import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mcmc_psp

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))  # Building the site runs these.
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    # test_first_steps.py runs the README, in an interpreter of its own.
    [p for p in PAGES if "```python" in p.read_text() and p.stem != "README"],
    ids=lambda p: p.stem,
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif code.startswith("mcmc-psp"):  # the examples' commands have tests of their own
            subprocess.run(["bash", "-ec", code], check=True)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda p: p.stem)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(set(mcmc_psp.__all__) - {"__version__"})


def test_every_page_of_the_reference_links_to_a_guide():
    settings = (ROOT / "docs/conf.py").read_text()
    guides = ast.literal_eval(re.search(r"^GUIDES = (\{.*?^\})", settings, re.M | re.S)[1])
    assert set(" ".join(guides.values()).split()) == set(mcmc_psp.__all__) - {"__version__"}


def words_of(node):
    parts = (part for part in ast.walk(node) if isinstance(part, ast.Constant))
    return " ".join(part.value for part in parts if isinstance(part.value, str))


def quoted_phrases(text):
    rows = re.findall(r'^\| (".*?) \|', text, re.MULTILINE)
    return [phrase for row in rows for phrase in re.findall(r'"(.*?)"', row)]


def test_troubleshooting_and_the_warnings_agree():
    page = (ROOT / "docs/troubleshooting.md").read_text()
    quoted = {part.split()[0]: quoted_phrases(part) for part in page.split("\n## ")}
    quoted["CorrectionWarning"] += ["The gradients were not used", "The log density was not used"]
    trees = [ast.parse(path.read_text()) for path in (ROOT / "mcmc_psp").rglob("*.py")]
    source = " ".join(map(words_of, trees))
    assert [phrase for phrase in quoted_phrases(page) if phrase not in source] == []
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for call in calls:
        # A call with fewer words passes on a message that is written elsewhere.
        if getattr(call.func, "id", "") == "warn" and len(words_of(call).split()) > 5:
            text, category = words_of(call), call.args[0].id
            assert any(phrase in text for phrase in quoted[category]), (category, text)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs a shell")
def test_the_job_array_runs(tmp_path, monkeypatch):
    blocks = re.findall(
        r"^`(\S+)` .*:\n\n```\w+\n((?s:.*?))^```", (ROOT / "docs/runs.md").read_text(), re.M
    )
    for name, code in blocks:
        (tmp_path / name).write_text(code)
    rate = np.random.default_rng(0).gamma(20, 0.05, (4, 500))
    xr.Dataset({"rate": (("chain", "draw"), rate)}).to_netcdf(tmp_path / "fit.nc")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    printed = subprocess.check_output(["bash", "all.sh"], cwd=tmp_path, text=True)
    assert "from 30 runs" in printed
    assert float(re.search(r"peak\W+([\d.]+)", printed)[1]) == pytest.approx(
        np.mean(90 / rate), abs=0.05
    )
