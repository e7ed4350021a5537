import matplotlib.pyplot as plt
import pytest

from examples.benchmarks.diagnostics import autocorrelated, precision_kept
from mcmc_psp import compare, suggest_n, thin_psp


def test_the_suggestion_keeps_its_promise_on_unseen_functionals():
    posterior = autocorrelated(5000, 4, seed=0)
    n = suggest_n(posterior, precision=0.9)
    assert isinstance(n, int)
    assert n % 4 == 0
    assert suggest_n(posterior, precision=0.5) < n < 20_000 / 3
    assert precision_kept(posterior, thin_psp(posterior, n)).min() >= 0.9
    assert precision_kept(posterior, thin_psp(posterior, n // 20)).min() < 0.9
    assert n.plot().axes[0].get_xscale() == "log"
    plt.close("all")


def test_a_precision_out_of_reach_gives_every_draw(rng):
    assert suggest_n(rng.normal(size=(2, 50, 3)), precision=0.999999) == 100


@pytest.mark.parametrize("precision", [0, 1, 90, "high"])
def test_bad_precision(posterior, precision):
    with pytest.raises(ValueError, match="between 0 and 1"):
        suggest_n(posterior, precision=precision)


def test_means_alone_need_fewer_draws():
    posterior = autocorrelated(2000, 4, seed=0)
    n = suggest_n(posterior, families="mean")
    assert n < suggest_n(posterior, families=["mean", "interval"]) / 2
    assert compare(posterior, thin_psp(posterior, n)).summary.loc["mean", "precision_kept"] > 0.85


@pytest.mark.parametrize("families", ["means", [], ["functional"], "correlation"])
def test_bad_families(rng, families):
    with pytest.raises(ValueError, match="families"):
        suggest_n(rng.normal(size=(200, 1)), families=families)
