import signal
import subprocess
import sys
import time

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
from samples import cohort, fit, tiny, tiny_separated
from scipy import signal as filters

from fidsurv import SamplingWarning, SlowFitWarning
from fidsurv._inference.chains import precision
from fidsurv._samplers import gibbs, progress
from fidsurv._samplers.diagnostics import diagnose, median_error


@pytest.mark.parametrize(
    "options", [dict(interval="mid"), dict(solver="scs", n_draws=32), dict(method="gibbs", solver="scs", n_draws=16)]
)
@pytest.mark.parametrize("data", [tiny(), tiny_separated()], ids=["plain", "separated"])
def test_threads_change_no_number(data, options):
    one, three = (fit("time ~ a + z", data, n_jobs=n_jobs, **{"interval": "paper"} | options) for n_jobs in (1, 3))
    pd.testing.assert_frame_equal(one.draws, three.draws, check_exact=True)
    pd.testing.assert_frame_equal(one.conf_int(0.5), three.conf_int(0.5), check_exact=True)


def test_seeds():
    def draws(seed):
        return fit("time ~ a + z", tiny(), seed=seed).draws

    assert draws(0).equals(fit("time ~ a + z", tiny()).draws)
    assert draws(np.random.default_rng(3)).equals(draws(np.random.default_rng(3)))
    assert not draws(1).equals(draws(0)) and not draws(None).equals(draws(None))


def test_it_draws_on_until_the_effective_size_is_reached():
    results = fit("time ~ z", cohort(40), method="gibbs", n_draws=400, n_chains=40, n_burn=10)
    assert len(results.draws) > 400
    assert results.diagnostics[["ess_bulk", "ess_tail"]].min().min() >= 100


def test_it_warns_at_its_cap(monkeypatch):
    monkeypatch.setattr(precision, "MAX_DRAWS_FACTOR", 1)
    with pytest.warns(SamplingWarning, match="cap"):
        results = fit("time ~ z", cohort(40), method="gibbs", n_draws=400, n_burn=0)
    assert "stopped at its cap" in " ".join(results.summary().extra_txt)


def test_a_slow_gibbs_run_says_so_at_the_start(monkeypatch):
    clock = iter(range(0, 10**6, 30))
    monkeypatch.setattr(gibbs, "time", type("Clock", (), {"perf_counter": lambda: next(clock)}))
    with pytest.raises(SlowFitWarning, match=r"roughly \d+ minutes"):
        fit("time ~ z", tiny(), method="gibbs")


def test_diagnostics_of_an_autoregression():
    # With correlation 1/2 the integrated time is (1 + 1/2) / (1 - 1/2) = 3. Its estimate has an error of about 4%.
    chains = filters.lfilter([np.sqrt(0.75)], [1, -0.5], np.random.default_rng(0).standard_normal((420, 100)), axis=0)[
        20:
    ]
    diagnostics = diagnose(chains)
    assert diagnostics.ess_bulk == pytest.approx(chains.size / 3, rel=0.15)
    # One tail is made to stick, and the tail size must follow it, whichever it is.
    stuck = np.where(np.repeat(chains[::20], 20, axis=0) > 1.5, 9 + chains, chains)
    assert diagnose(stuck).ess_tail == diagnose(-stuck).ess_tail < diagnostics.ess_tail / 3
    assert diagnostics.r_hat < 1.01 < diagnose(chains + (np.arange(100) % 4 == 0)).r_hat
    # For independent normal draws the median's error is sqrt(pi / 2n), estimated from about sqrt(n) spacings.
    assert median_error(np.random.default_rng(1).standard_normal((400, 100))) == pytest.approx(
        np.sqrt(np.pi / 80000), rel=0.3
    )


def test_the_bar_waits_for_a_slow_fit(monkeypatch, capsys):
    for patience, setting, shown in [(1e9, "auto", False), (0, "auto", True), (0, False, False), (1e9, True, True)]:
        monkeypatch.setattr(progress, "_PATIENCE", patience)
        fit("time ~ z", tiny(), method="kkt", progress=setting)
        assert ("Fiducial draws" in capsys.readouterr().err) == shown


def test_no_console_is_needed(monkeypatch):
    expected = fit("time ~ a + z", tiny()).draws
    monkeypatch.setattr(sys, "stderr", None)
    assert fit("time ~ a + z", tiny(), progress=True).draws.equals(expected)


def test_the_bar_is_a_widget_in_a_notebook():
    code = "import fidsurv; fidsurv.phreg_fiducial('time ~ x1 + x2', fidsurv.simulate(9, [0, 0]), progress=True);"
    notebook = nbclient.execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]))
    assert any("widget" in kind for output in notebook.cells[0].outputs for kind in output.get("data", {}))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("options", ["n_jobs=2", "solver='scs'", "solver='scs', n_jobs=2"])
def test_ctrl_c_stops_a_fit(options):
    code = f"""
import signal, threading, fidsurv
signal.signal(signal.SIGINT, signal.default_int_handler)
data = fidsurv.simulate(25, [0, 0])
try:
    fidsurv.phreg_fiducial("time ~ x1 + x2", data, n_draws=10**7, n_chains=8, progress=True, {options})
except KeyboardInterrupt:
    print([thread.name for thread in threading.enumerate() if not thread.daemon])
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stderr.read(10)
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert b"['MainThread']" in process.communicate(timeout=60)[0]
        finally:
            process.kill()
