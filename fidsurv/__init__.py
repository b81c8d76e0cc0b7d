"""Fiducial inference for Cox models: honest estimates, intervals and p-values when events are few."""

from fidsurv import datasets
from fidsurv import typing as typing
from fidsurv._api.clogit import clogit_fiducial
from fidsurv._api.functions import additive_fiducial, phreg_fiducial
from fidsurv._api.model import FiducialResults, PHRegFiducial, load
from fidsurv._api.simulate import simulate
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
from fidsurv._results.contrasts import Contrast
from fidsurv._results.joint_tests import JointTestResults
from fidsurv._results.report.export import PaperTable
from fidsurv._version import __version__
from fidsurv._workflows.finegray import FineGrayResults, finegray_fiducial
from fidsurv._workflows.incidence import cumulative_incidence
from fidsurv._workflows.incidence_plot import plot_cumulative_incidence
from fidsurv._workflows.pooling import PooledResults, pool
from fidsurv._workflows.screen import screen
from fidsurv._workflows.subgroups import SubgroupResults, fit_subgroups
from fidsurv._workflows.univariable import univariable_table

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
