import nbformat
from nbclient import NotebookClient

SET_UP = """
import matplotlib.pyplot as plt, numpy as np, mcmc_psp
draws = np.random.default_rng(0).normal(size=(200, 2))
report, n = mcmc_psp.compare(draws, draws[::4]), mcmc_psp.suggest_n(draws, 0.3)
"""
FORMS = [
    "report.plot()",
    "report.plot();",
    "report.plot(); plt.show()",
    "report.plot()\nprint('done')",
    "figure = report.plot()\nfigure",
    "display(report.plot())",
    "n.plot()",
    "n.plot(); plt.show()",
]


def test_a_notebook_shows_each_figure_once_and_a_bar_that_is_redrawn(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    sources = [SET_UP, "mcmc_psp.select_draws(draws, 9, progressbar=True);", *FORMS]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    _, bar, *cells = NotebookClient(notebook, timeout=300).execute().cells
    pictures = [sum("image/png" in out.get("data", {}) for out in cell.outputs) for cell in cells]
    assert dict(zip(FORMS, pictures, strict=True)) == dict.fromkeys(FORMS, 1)
    assert "100%|" in "".join(out["text"] for out in bar.outputs)
