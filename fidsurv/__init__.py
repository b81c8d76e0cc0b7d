"""Fiducial inference for Cox models: honest estimates, intervals and p-values when events are few."""

from fidsurv import datasets
from fidsurv._clogit import clogit_fiducial
from fidsurv._exceptions import (
    AliasedWarning,
    DataWarning,
    FewClustersWarning,
    FewEventsWarning,
    FidsurvWarning,
    SamplingWarning,
    SlowFitWarning,
    SolverError,
    TiesWarning,
)
from fidsurv._finegray import FineGrayResults, finegray_fiducial
from fidsurv._functions import additive_fiducial, phreg_fiducial
from fidsurv._incidence import cumulative_incidence
from fidsurv._incidence_plot import plot_cumulative_incidence
from fidsurv._model import FiducialResults, PHRegFiducial, load
from fidsurv._pooling import PooledResults, pool
from fidsurv._results.contrasts import Contrast
from fidsurv._results.export import PaperTable
from fidsurv._results.joint_tests import JointTestResults
from fidsurv._screen import screen
from fidsurv._simulate import simulate
from fidsurv._subgroups import SubgroupResults, fit_subgroups
from fidsurv._univariable import univariable_table
from fidsurv._version import __version__

__all__ = [
    "AliasedWarning",
    "Contrast",
    "DataWarning",
    "FewClustersWarning",
    "FewEventsWarning",
    "FidsurvWarning",
    "FiducialResults",
    "FineGrayResults",
    "JointTestResults",
    "PHRegFiducial",
    "PaperTable",
    "PooledResults",
    "SamplingWarning",
    "SlowFitWarning",
    "SolverError",
    "SubgroupResults",
    "TiesWarning",
    "__version__",
    "additive_fiducial",
    "clogit_fiducial",
    "cumulative_incidence",
    "datasets",
    "finegray_fiducial",
    "fit_subgroups",
    "load",
    "phreg_fiducial",
    "plot_cumulative_incidence",
    "pool",
    "screen",
    "simulate",
    "univariable_table",
]
