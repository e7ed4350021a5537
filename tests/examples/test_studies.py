import numpy as np
import pytest

from examples import quickstart, solver
from examples.benchmarks import (
    answers,
    awkward,
    bands,
    diagnostics,
    error_bars,
    files,
    fits,
    peers,
    predictive,
    scaling,
    slices,
    small_chances,
)
from examples.paper import integration, kernel, pictures, ridge

pytestmark = pytest.mark.slow


def test_quickstart(tmp_path, capsys):
    worth = quickstart.main(tmp_path / "picture.png", draws=250, n=200)
    assert (worth.loc["200 with model="] > 1.5 * worth.loc["200 by stride"]).all()
    assert "OK: 200 of 1,000 draws" in capsys.readouterr().out
    assert (tmp_path / "picture.png").exists()


def test_the_solver_agrees_with_the_closed_form():
    draws = solver.made_up_posterior()
    ratio = draws["recovery"] / draws["infection"]
    exact = 1 - ratio * (1 + np.log((1 - draws["first_share"]) / ratio))
    assert abs(solver.main().mean - exact.mean()) < 1e-4


def test_the_papers_studies(tmp_path):
    kernel.main(quick=True)
    for study in pictures, integration, ridge:
        study.main(quick=True, out=tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == {
        "margins",
        "beta",
        "contours",
        "integration",
        "ridge",
    }


def test_a_file_laid_out_like_the_million_songs(tmp_path, rng, capsys):
    rows = rng.normal(size=(500, 91))
    rows[300:, 0] += 10
    np.savetxt(tmp_path / "songs.txt", rows, delimiter=",")
    ridge.main(quick=True, out=tmp_path, songs=tmp_path / "songs.txt")
    # The test rows' response is off by 10, as it is in no simulated data.
    assert float(capsys.readouterr().out.splitlines()[3].split()[1]) == pytest.approx(100, rel=0.2)


def test_the_floor_on_accuracy(tmp_path):
    table = peers.main(quick=True, out=tmp_path).loc[64]
    assert table.loc["psp balanced", "overall"] > 14
    assert table.loc["psp balanced", "independent"] > 4
    assert 0.5 < table.loc["stride", "overall"] < 2


def test_gradients_beat_the_chain():
    scores = answers.score({"fatigue": fits.fatigue()}, [200], 1, 200, 200_000, with_peers=False)
    worth = answers.pooled(scores)["means"]
    assert worth["parameters", 200, "model="] > 20 * worth["parameters", 200, "full chain"]
    balanced, plain = (
        worth[how, 200, "model="] for how in ("sample_predictive", "sample_posterior_predictive")
    )
    assert balanced > 5 * plain


def test_bands_keep_the_gain():
    worth = bands.main(quick=True)
    assert worth.loc["thin_psp, predict", "y"] > 10 * worth.loc["stride, PyMC", "y"]
    assert (
        worth.loc["thin_psp, predict(full=)", "curve"] > 2 * worth.loc["thin_psp, predict", "curve"]
    )


def test_the_other_benchmarks(capsys):
    for benchmark in (
        scaling,
        slices,
        diagnostics,
        files,
        predictive,
        error_bars,
        awkward,
        small_chances,
    ):
        benchmark.main(quick=True)
    assert len(capsys.readouterr().out.splitlines()) == 17
