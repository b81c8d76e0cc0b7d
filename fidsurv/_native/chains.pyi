from collections.abc import Callable

from numpy.random import Generator

from fidsurv._kernel.layout import FlatDesign
from fidsurv._types import Array, Index, Mask

def advance(
    design: FlatDesign,
    proposal: tuple[Array, Array, Array, int, float],
    thinning: tuple[int, int, int],
    generator: Generator,
    thresholds: Array,
    z: Array,
    kept_z: Array,
    kept_e: Array,
    rescue: Callable[[Array, Array, Array], tuple[Array, Index, Array]],
) -> tuple[int, int, int]: ...
def maximise(
    design: FlatDesign,
    thresholds: Array,
    z: Array,
    objective: Array,
    faces: tuple[Array, Array, Array, float] | None,
) -> Mask: ...
def project(rows: Array, w: Array, tolerance: float) -> tuple[Array, Mask]: ...
def scores(design: FlatDesign, z: Array, direction: Array) -> Array: ...
def expand(design: FlatDesign, z: Array, weights: Array) -> tuple[Array, Array, Array]: ...
