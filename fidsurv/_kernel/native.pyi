from collections.abc import Callable

from numpy.random import Generator

from fidsurv._kernel.layout import Design
from fidsurv._types import Array, Index, Mask

lanes_pay: bool

def advance(
    design: Design,
    proposal: tuple[Array, Array, Array, int, float],
    pace: tuple[int, int, int],
    generator: Generator,
    thresholds: Array,
    z: Array,
    kept_z: Array,
    kept_e: Array,
    rescue: Callable[[Array, Array, Array], tuple[Array, Index, Array]],
) -> tuple[int, int, int]: ...
def maximise(
    design: Design,
    thresholds: Array,
    z: Array,
    objective: Array,
    faces: tuple[Array, Array, Array, float] | None,
    in_lanes: bool,
    one_by_one: bool = True,
) -> Mask: ...
def project(rows: Array, w: Array, tolerance: float) -> tuple[Array, Mask]: ...
def summit(
    design: Design, z: Array, barrier: float, tilt: Array, most_steps: int, tuning: tuple[float, ...]
) -> Array: ...
def scores(design: Design, z: Array, direction: Array) -> Array: ...
def expand(design: Design, z: Array, weights: Array) -> tuple[Array, Array, Array]: ...
