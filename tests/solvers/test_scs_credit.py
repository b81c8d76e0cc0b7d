"""SCS is credited with a solve only if it made it, and it says nothing to the user."""

import sys
import threading

import numpy as np
import pytest
import scs
from numpy.testing import assert_allclose
from samples import fit, tiny, tiny_separated

from fidsurv._solvers.silence import silenced


def scs_fit(data=None, **options):
    return fit("time ~ a + z", tiny() if data is None else data, solver="scs", n_draws=16, **options)


def alter_answers(monkeypatch, alter):
    solve = scs.SCS.solve

    def altered(self, *args, **kwargs):
        alter(answer := solve(self, *args, **kwargs))
        return answer

    monkeypatch.setattr(scs.SCS, "solve", altered)


pytestmark = pytest.mark.filterwarnings("ignore::fidsurv.SamplingWarning")


@pytest.mark.parametrize("data,options", [(tiny(), {}), (tiny_separated(), {}), (tiny(), {"link": "linear"})])
def test_scs_itself_solves_what_it_is_credited_with(monkeypatch, data, options):
    statuses = []
    alter_answers(monkeypatch, lambda answer: statuses.append(answer["info"]["status_val"]))
    solves = scs_fit(data, **options).sampling["solves"]
    assert statuses.count(scs.SOLVED) >= solves["scs"] >= 0.9 * sum(solves.values())


@pytest.fixture(scope="module")
def expected():
    return scs_fit().draws


@pytest.mark.parametrize(
    "spoil",
    [
        lambda answer: answer.update(x=answer["x"] + 3),
        lambda answer: answer.update(x=-3 * answer["x"] - 1, y=np.ones_like(answer["y"])),
        lambda answer: answer["info"].update(status_val=scs.SOLVED_INACCURATE),
    ],
    ids=["moved", "junk", "inaccurate"],
)
def test_spoilt_answers_are_neither_used_nor_counted(monkeypatch, spoil, expected):
    alter_answers(monkeypatch, spoil)
    results = scs_fit()
    assert set(results.sampling["solves"]) == {"newton"}
    assert_allclose(results.draws, expected, atol=1e-4)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_what_scs_prints_does_not_reach_the_user(monkeypatch, capfd, n_jobs):
    quiet, stream = scs.SCS, sys.stdout
    monkeypatch.setattr(scs, "SCS", lambda *args, **settings: quiet(*args, **settings | {"verbose": True}))
    scs_fit(n_jobs=n_jobs)
    assert capfd.readouterr() == ("", "") and sys.stdout is stream


def test_other_threads_are_still_heard(capsys):
    with silenced():
        print("SCS")
        (thread := threading.Thread(target=print, args=["the user"])).start()
        thread.join()
    assert capsys.readouterr().out == "the user\n"
