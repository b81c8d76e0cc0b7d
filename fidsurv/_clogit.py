"""Conditional logistic regression for matched sets."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from fidsurv._inputs.assembly import assemble
from fidsurv._inputs.expression import caller_scope
from fidsurv._inputs.options import refuse_fit_keywords
from fidsurv._inputs.reading import read_formula
from fidsurv._inputs.table import Table
from fidsurv._model import MODEL_DEFAULTS, FiducialResults, PHRegFiducial
from fidsurv._models.matched import MatchedSetsModel


def clogit_fiducial(
    formula: str,
    data: Any,
    groups: Any,
    *,
    offset: Any = None,
    subset: Any = None,
    missing: str = "drop",
    bounds: Any = None,
    constraints: Any = None,
    eval_env: Any = None,
    **fit_options: Any,
) -> FiducialResults:
    """Fit a conditional logistic regression to matched sets, by fiducial inference.

    Parameters
    ----------
    formula : str
        Such as ``"case ~ exposure + smoking"``. The left side is 1 for a case and 0 for a control.
    data : DataFrame or dict
    groups : str, list or array_like
        The matched set of each row. A set may hold several cases.
        The other arguments are those of `phreg_fiducial`.

    Returns
    -------
    FiducialResults
        Its coefficients are log odds ratios, and the `hr` columns of its tables are odds ratios.
    """
    arguments = MODEL_DEFAULTS | dict(locals()) | {"strata": groups, "groups": None, "ties": "exact"}
    refuse_fit_keywords(fit_options, ("groups", "offset", "subset", "missing", "bounds", "constraints"))
    case, tilde, covariates = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    if not (tilde and case.strip()) or groups is None:
        raise ValueError("Give the case indicator and the matched sets, as in clogit_fiducial('case ~ x', df, 'set').")
    table, scope = Table(data), caller_scope(eval_env)
    one_time = table.attach("(one time)", [1.0] * len(table))
    try:
        frame = read_formula(f"Q({one_time!r}) ~ {covariates}", table, arguments | {"status": case.strip()}, scope)
    except ValueError as error:
        # The reader's advice is for status=, whose place the left side takes here.
        raise ValueError(re.sub(r'status="(.*?)"', r'"\1 ~ ..." as the formula', str(error))) from error
    if not frame.spec.columns:
        raise ValueError("Matched sets tell nothing without a covariate. Add one after the ~.")
    cox = assemble(frame, arguments, scope)
    sources = {role: parts for role, parts in cox.spec.sources.items() if role != "time"}
    spec = replace(cox.spec, formula=formula, response=case.strip(), sources=sources)
    model = PHRegFiducial._from_analysis(
        replace(cox, spec=spec, model=MatchedSetsModel(cox.model.constraints, cox.model.nonlinear))
    )
    return model._results(model._options(fit_options), labelled=True)
