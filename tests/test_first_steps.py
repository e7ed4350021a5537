"""What a newcomer runs first, each in an empty folder and so on the installed package."""

import json
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


def test_the_readme_runs_when_pasted(tmp_path):
    code = "\n".join(
        re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
    )
    command = [sys.executable, "-I", "-i"]
    done = subprocess.run(command, input=code, cwd=tmp_path, capture_output=True, text=True)
    # An interactive interpreter goes on after an error, so its exit code says nothing.
    assert not re.search("Traceback|SyntaxError|IndentationError|mcmc_psp.*Warning", done.stderr)
    assert not re.search("(Input|Correction|Precision)Warning", done.stderr)
    assert "OK: 200 of 4,000 draws" in done.stdout
    assert re.search(r"later +\(quantile", done.stdout)
    assert "Probabilities from 60 runs" in done.stdout


# Kriging by NumPy at every draw of the chain, with the emulator's error integrated out.
BRUTE_FORCE = """
from scipy.stats import norm

def matern(a, b, length):
    r = np.sqrt(5 * np.sum(((a[:, None] - b) / length) ** 2, axis=-1))
    return (1 + r + r**2 / 3) * np.exp(-r)

def safe(draw, t):
    level, amplitude, length, noise = (draw[p.name].values[t] for p in parameters)
    at = (rng.normal(planned, scatter, (20, len(planned))) - low) / (high - low)
    between = amplitude**2 * matern(x, at, length)
    weights = np.linalg.solve(amplitude**2 * matern(x, x, length) + noise**2 * np.eye(30), between)
    mean = centre[t] + spread[t] * (level + (y[:, t] - level) @ weights)
    sd = spread[t] * np.sqrt(amplitude**2 + noise**2 - np.sum(between * weights, axis=0))
    return norm.cdf(limit, mean, sd), mean < limit

found = []
for seed, (c, d) in enumerate(np.ndindex(draws.sizes["chain"], draws.sizes["draw"])):
    steps = []
    for t in range(3):
        rng = np.random.default_rng(seed)  # The steps share the inputs in service.
        steps.append(safe(draws.isel(chain=c, draw=d), t))
    found.append(1 - np.prod(steps, axis=0).mean(axis=1))
figures = chance.mean[name], chance.se[name], peak.importance["emulator error[1]"]
print([float(figure) for figure in (*np.mean(found, axis=0), *figures)])
"""


def test_the_notebook_agrees_with_brute_force(tmp_path, monkeypatch):
    # On a busy machine, threads of BLAS can make such small matrices many times slower.
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    notebook = nbformat.read(ROOT / "examples/milling/emulator.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(BRUTE_FORCE))
    NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in data for data in shown) == 3
    printed = "".join(output.get("text", "") for output in outputs)
    assert int(re.search(r"bands hold (\d+) of the 30 values", printed)[1]) >= 24
    assert "CorrectionWarning" not in printed
    assert any("<b>OK" in data.get("text/html", "") for data in shown)
    assert not any("PrecisionWarning" in output.get("text", "") for output in outputs)

    exact, without_variance, chance, se, share = json.loads(
        next(output["text"] for output in outputs[::-1] if output.get("name") == "stdout")
    )
    assert chance == pytest.approx(exact, abs=2 * se)
    # The emulator's own variance matters here, and is among what drives the answer.
    assert exact > 1.3 * without_variance
    assert share > 0.1
