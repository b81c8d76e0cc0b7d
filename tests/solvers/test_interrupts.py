import io
import signal
import sys
from contextlib import nullcontext, redirect_stdout

import pytest
import scs
from samples import fit, tiny

from fidsurv._solvers import scs_driver


class Keyboard(io.StringIO):
    """Presses Ctrl-C once, from inside SCS, when SCS prints a cue."""

    def __init__(self, cue):
        super().__init__()
        self.cue = cue

    def write(self, text):
        if self.cue in text and self.cue not in self.getvalue():
            signal.raise_signal(signal.SIGINT)
        return super().write(text)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.skipif(not hasattr(scs, "LinearSolver"), reason="SCS 3.2.8 does not share its flag")
@pytest.mark.parametrize("cue", ["problem:", "pri res", "timings:"], ids=["set-up", "solve", "after the last check"])
def test_scs_swallows_no_ctrl_c(cue, monkeypatch):
    with monkeypatch.context() as patch:
        quiet = scs.SCS
        patch.setattr(scs_driver, "silenced", nullcontext)
        patch.setattr(scs, "SCS", lambda *args, **settings: quiet(*args, **settings | {"verbose": True}))
        with redirect_stdout(Keyboard(cue)), pytest.raises(KeyboardInterrupt):
            fit("time ~ a + z", tiny(), solver="scs", n_draws=16)
    # SCS's flag is still up, and must not stop the next fit.
    assert fit("time ~ a + z", tiny(), solver="scs", n_draws=16).sampling["solves"]["scs"] > 0
