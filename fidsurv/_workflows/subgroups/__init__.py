"""One fit for each subgroup, with the table and the forest plot of a trial."""

from fidsurv._workflows.subgroups.fitting import fit_subgroups
from fidsurv._workflows.subgroups.results import SubgroupResults

__all__ = ["SubgroupResults", "fit_subgroups"]
