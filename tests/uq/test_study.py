import io
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mcmc_psp import PrecisionWarning, Study, propagate
from tests.helpers import DRAWS, sources
from tests.uq.helpers import SMALL, Counted, never

pytestmark = pytest.mark.filterwarnings("ignore:(The runs show a heavy tail|The chain's own error)")

FUNCTIONS = {
    "scalar": lambda a, b: np.sin(a) * b,
    "curve": lambda a, b: np.exp(-a * np.arange(1, 9) / 20) * b,
    "dict": lambda a, b: {"stress": a * b, "sag": np.hypot(a, b)},
}
OPTIONS = {"plain": {"n": 40}, "tail": {"n": 36, "tail": "upper"}, "tolerance": {"tolerance": 0.02}}


def of_draw(kind):
    return lambda draw: FUNCTIONS[kind](draw["a"].item(), draw["b"].item())


def through_csv(table):
    # Before version 3.1, pandas' own parser may miss the last digit, and other runs then follow.
    exact = {str(name): float for name in table}
    return pd.read_csv(io.StringIO(table.to_csv()), index_col="run", converters=exact)


def results(kind, due):
    rows = [FUNCTIONS[kind](a, b) for a, b in through_csv(due).to_numpy()]
    return through_csv(pd.DataFrame(rows, due.index))


def assert_same(found, expected):
    assert sources(found.draws) == sources(expected.draws)
    np.testing.assert_allclose(found.table.to_numpy(), expected.table.to_numpy(), 1e-6, 1e-9)


@pytest.mark.parametrize("kind", FUNCTIONS)
@pytest.mark.parametrize("how", OPTIONS)
def test_asking_and_telling_is_propagate(tmp_path, how, kind):
    def study():
        return Study(SMALL, checkpoint=tmp_path, **OPTIONS[how])

    while len(due := study().ask()):
        values = results(kind, due).sample(frac=1, random_state=0)
        study().tell(values.iloc[1:])
        assert study().ask().index.tolist() == [values.index[0]]
        study().tell(values)
    assert list(due.columns) == ["a", "b"]
    assert_same(study().estimate(), propagate(of_draw(kind), SMALL, **OPTIONS[how]))


@pytest.mark.slow
def test_a_new_process_goes_on_with_the_same_study(tmp_path):
    script = (
        "from tests.uq.test_study import *; study = Study(SMALL, 20, checkpoint=sys.argv[1]); "
        "study.tell(results('scalar', study.ask()))"
    )
    while len(Study(SMALL, 20, checkpoint=tmp_path).ask()):
        command = [sys.executable, "-c", script, tmp_path]
        subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    found = Study(SMALL, 20, checkpoint=tmp_path).estimate()
    assert_same(found, propagate(of_draw("scalar"), SMALL, 20))


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_either_goes_on_with_the_others_checkpoint(tmp_path, kind):
    with pytest.raises(RuntimeError):
        propagate(Counted(of_draw(kind), fail_at=9), SMALL, 30, checkpoint=tmp_path / "first")
    expected = propagate(of_draw(kind), SMALL, 30)
    for folder in tmp_path / "first", tmp_path / "second":
        study = Study(SMALL, 30, checkpoint=folder)
        study.tell(results(kind, study.ask()[:10]).iloc[:, ::-1])
        found = propagate(of_draw(kind), SMALL, 30, checkpoint=folder)
        assert found.table["runs"].min() == 30
        # The second has its outputs in the order in which they were told.
        means = found.table["mean"].to_numpy()[:: 1 if folder.name == "first" else -1]
        np.testing.assert_allclose(means, expected.table["mean"], rtol=1e-3)


def test_the_table_has_each_element_and_keeps_counts_whole(rng):
    full = xr.Dataset(
        {
            "x": ((*DRAWS, "k"), rng.normal(size=(2, 200, 2))),
            "run": (DRAWS, rng.poisson(4, (2, 200))),
        },
        {"k": ["u", "v"]},
    )
    due = Study(full, 20).ask()
    assert due.dtypes.to_dict() == {"x[u]": float, "x[v]": float, "run_": np.int64}
    np.testing.assert_array_equal(due["x[v]"], full["x"].values[..., 1].ravel()[due.index])


FORMS = {
    "series": lambda due, y: y,
    "a column of runs": lambda due, y: y.reset_index(),
    "beside the parameters": lambda due, y: due.round(4).assign(y=y),
    "dict": lambda due, y: y.to_dict(),
    "dict from JSON": lambda due, y: {str(run): value for run, value in y.items()},
    "series from a dict": lambda due, y: pd.Series(y.to_dict()),
    "long": lambda due, y: pd.concat({"peak": y}, names=["what"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_values(form):
    study = Study(SMALL, 16)
    due = study.ask()
    study.tell(FORMS[form](due, (2 * due["a"]).rename("y")))
    assert study.estimate().table["mean"].item() == pytest.approx(
        2 * SMALL["a"].values.mean(), abs=1e-3
    )


REFUSED = {
    "a list": (lambda due, y: y.tolist(), "no run numbers"),
    "an array": (lambda due, y: y.to_numpy(), "no run numbers"),
    "a reset index": (lambda due, y: y.reset_index(drop=True), "no run numbers"),
    "another run": (lambda due, y: {**y, 10**6: 1.0}, "not asked for: 1000000"),
    "another value": (lambda due, y: y + 1e-6, "told before, with other values"),
    "now a failure": (lambda due, y: y * np.nan, "told before, with other values"),
    "twice": (lambda due, y: pd.concat([y, y[-1:] + 1]), "given twice"),
    "text": (lambda due, y: {**y, y.index[-1]: "crashed"}, "real numbers.*NaN marks"),
    "another shape": (lambda due, y: {**y, y.index[-1]: [1, 2]}, "differs in shape"),
    "a saved index": (lambda due, y: pd.DataFrame({"Unnamed: 0": 1, "y": y}), "has no name"),
    "no result": (lambda due, y: due, "only the parameters"),
    "mixed, with one parameter": (
        lambda due, y: due[["a"]][::-1].set_axis(y.index).assign(y=y),
        "another 'a'",
    ),
    "mixed rows": (lambda due, y: due.assign(y=y).set_axis(y.index[::-1]), "another 'a'"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_what_is_refused_changes_nothing(tmp_path, fault):
    (make, message), study = REFUSED[fault], Study(SMALL, 16, checkpoint=tmp_path)
    due = study.ask()
    study.tell(due["a"][:3])
    with pytest.raises((TypeError, ValueError), match=message):
        study.tell(make(due, due["a"]))
    for again in study, Study(SMALL, 16, checkpoint=tmp_path):
        pd.testing.assert_frame_equal(again.ask(), due[3:])


def test_another_header_is_shown_beside_the_usual_one():
    study = Study(SMALL, 16)
    values = study.ask()["a"]
    study.tell(values[:9].to_frame("margin"))
    with pytest.raises(ValueError, match="Margin; not margin"):
        study.tell(values[9:10].to_frame("Margin"))


@pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")
def test_a_wrong_value_is_named_and_can_be_corrected(tmp_path):
    study = Study(SMALL, 24, checkpoint=tmp_path)
    values = 100 + study.ask()["a"]
    run = values.index[5]
    study.tell(values.mask(values.index == run, 0))
    assert f"Check run {run} first: its output is 0," in str(study.estimate())
    with pytest.raises(ValueError, match=f"delete its file, such as run-{run}.npz"):
        study.tell(values)
    (tmp_path / f"run-{run}.npz").unlink()
    study = Study(SMALL, 24, checkpoint=tmp_path)
    study.tell(values)
    assert study.estimate().mean == pytest.approx(100 + SMALL["a"].values.mean(), abs=0.01)
    assert "Check run" not in str(study.estimate())


def test_an_answer_from_what_is_known_so_far():
    study = Study(SMALL, 60)
    with pytest.raises(ValueError, match="No run has been told"):
        study.estimate()
    study.tell(study.ask()["a"][:20])
    assert study.estimate().table["runs"].item() == 20
    assert "20 told, 12 due" in repr(study)


def test_a_failed_run_is_due_again_only_with_retry(tmp_path):
    study = Study(SMALL, 16, checkpoint=tmp_path)
    values = results("dict", study.ask())
    study.tell(values.drop(values.index[5]).reindex(values.index))
    assert study.ask().empty
    with pytest.warns(PrecisionWarning, match="1 of 16 runs gave NaN|too few"):
        study.estimate()
    with pytest.raises(ValueError, match="retry=True"):
        study.tell(values)
    again = Study(SMALL, 16, checkpoint=tmp_path, retry=True)
    assert again.ask().index.tolist() == [values.index[5]]
    again.tell(values)
    assert again.estimate().table["runs"].tolist() == [16, 16]


def test_jobs_may_tell_at_the_same_time(tmp_path):
    due = Study(SMALL, 16, checkpoint=tmp_path).ask()
    with ThreadPoolExecutor(4) as pool:
        jobs = pool.map(
            lambda k: Study(SMALL, 16, checkpoint=tmp_path).tell(due["a"][k::4]), range(4)
        )
        assert len(list(jobs)) == 4
    assert propagate(never, SMALL, 16, checkpoint=tmp_path).table["runs"].item() == 16


@pytest.mark.parametrize("second", [Study, lambda *args, **kw: propagate(never, *args, **kw)])
def test_a_folder_in_use_is_refused(tmp_path, second):
    def function(draw):
        with pytest.raises(ValueError, match="in use by another call"):
            second(SMALL, 16, checkpoint=tmp_path)
        return draw["a"]

    assert propagate(function, SMALL, 16, checkpoint=tmp_path).table["runs"].item() == 16


def test_the_first_to_ask_owns_a_new_folder(tmp_path):
    first, second = (Study(data, 16, checkpoint=tmp_path) for data in (SMALL, SMALL + 1))
    first.ask()
    with pytest.raises(ValueError, match="made with other draws"):
        second.ask()


@pytest.mark.filterwarnings("ignore::mcmc_psp.PrecisionWarning")
@pytest.mark.parametrize("pattern", ["run-*", "failed-*"])
def test_a_run_of_another_study_is_never_loaded(tmp_path, pattern):
    for name in "mine", "other":
        function = Counted(lambda draw: draw["a"], fail_at=3)
        propagate(function, SMALL, 16, checkpoint=tmp_path / name, on_error="skip")
    shutil.copy(next((tmp_path / "other").glob(pattern)), tmp_path / "mine")
    with pytest.raises(ValueError, match="a run of another study"):
        propagate(never, SMALL, 16, checkpoint=tmp_path / "mine")


@pytest.mark.parametrize("change", [lambda y: y + 0.5, lambda y: 1.3 * y, lambda y: -y])
def test_a_changed_function_is_noticed(tmp_path, change):
    def smooth(draws):
        return np.sin(draws["a"] / 2) + draws["b"]

    propagate(smooth, SMALL, 24, checkpoint=tmp_path / "called")
    shutil.copytree(tmp_path / "called", tmp_path / "told")
    with pytest.warns(PrecisionWarning) as caught:
        propagate(lambda d: change(smooth(d)), SMALL, 36, checkpoint=tmp_path / "called")
    assert "function has changed" in str(caught[0].message)
    study = Study(SMALL, 36, checkpoint=tmp_path / "told")
    with pytest.warns(PrecisionWarning, match="function has changed"):
        study.tell(change(smooth(study.ask())))
