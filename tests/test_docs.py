import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.stem
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    if page.stem == "README":  # it starts from the reader's own fit
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu"), observed=[0.5])
            idata = pm.sample(500, tune=100, chains=4, cores=1, random_seed=0, progressbar=False)
        names = {"pm": pm, "model": model, "idata": idata}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif code.startswith("mcmc-psp"):  # the examples' commands have tests of their own
            subprocess.run(["bash", "-ec", code], check=True)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
