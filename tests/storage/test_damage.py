"""A file with any one entry altered is refused with a ValueError, or else still works. FIDSURV_DAMAGE=all tries all."""

import copy
import io
import json
import os
import zipfile

import numpy as np
import pytest
from samples import cohort, fit, saved

import fidsurv

DELETED = object()
REPLACEMENTS = [None, "text", -1, 0.5, [], {"tuple": []}, {"array": 0}, {"array": 1}, DELETED]


def paths(node, path=()):
    yield path
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield from paths(node[key], (*path, key))


def altered(members, path, value):
    tree = node = json.loads(members["results.json"])
    for key in path[:-1]:
        node = node[key]
    if value is DELETED:
        del node[path[-1]]
    else:
        node[path[-1]] = copy.deepcopy(value)
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in (members | {"results.json": json.dumps(tree)}).items():
            archive.writestr(name, content)
    return io.BytesIO(stream.getvalue())


def members_of(results):
    with zipfile.ZipFile(io.BytesIO(saved(results))) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "formula,options",
    [
        ("time ~ center(z)", {"strata": "g"}),
        ("time ~ C(arm) + z", {"bounds": 3, "interval": "mid", "offset": "o"}),
        ("time ~ arm + z", {"estimate": "firth"}),
    ],
)
def test_nothing_but_a_value_error(formula, options):
    data = cohort(25)
    members = members_of(fit(formula, data, **options))
    changes = [(path, new) for path in paths(json.loads(members["results.json"])) if path for new in REPLACEMENTS]
    if os.environ.get("FIDSURV_DAMAGE") != "all":
        changes = [changes[i] for i in np.random.default_rng(0).choice(len(changes), 25, replace=False)]
    crashes = []
    for path, value in changes:
        try:
            results = fidsurv.load(altered(members, path, value))
            str(results), results.predict(data[:2])
        except ValueError:
            pass
        except Exception as error:
            crashes.append(f"{'/'.join(map(str, path))} = {value}: {error!r:.90}")
    assert not crashes, "\n".join(crashes)


@pytest.mark.parametrize(
    "path,value",
    [
        (("analysis", "counts", "rows"), None),
        (("analysis", "counts", "events"), 3),
        (("analysis", "rows", "data", "status"), {"array": 0}),
        (("analysis", "rows", "data", "ties"), "efron"),
        (("fit", "interval"), "wald"),
    ],
)
def test_damage_is_found_on_loading(path, value):
    with pytest.raises(ValueError, match="damaged"):
        fidsurv.load(altered(members_of(fit("time ~ z", cohort(25))), path, value))
