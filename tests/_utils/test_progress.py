import pytest

from mcmc_psp._utils.progress import progress


@pytest.mark.parametrize(("progressbar", "lines"), [(True, 5), (None, 0)])
def test_a_log_gets_few_lines(capsys, monkeypatch, progressbar, lines):
    monkeypatch.setattr("mcmc_psp._utils.progress._PATIENCE", 0)
    with progress(progressbar) as advance:
        for _ in range(1000):
            advance(1e-3)
    log = capsys.readouterr().err
    assert (log.count("\n"), "\r" in log) == (lines, False)


def test_a_terminal_gets_a_bar_for_long_work(capsys, monkeypatch):
    monkeypatch.setattr("mcmc_psp._utils.progress._PATIENCE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with progress(None) as advance:
        advance(0.5)
    assert "100%|" in capsys.readouterr().err
