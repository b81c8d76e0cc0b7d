"""Hear of a Ctrl-C that SCS has caught.

SCS replaces Python's signal handler while it sets up or solves, but looks at its own flag only when it checks for
convergence. A Ctrl-C at any other moment would be lost, so the flag is read here.
"""

from __future__ import annotations

import ctypes
import sys

import scs

# SCS's extensions share their state through this capsule, whose name carries the layout's version. The flag is first.
_REGISTRY, _CAPSULE = "_scs_interrupt_registry", "scs_interrupt_state_v1"


def _find_flag() -> ctypes.c_int:
    capsule = getattr(sys.modules.get(_REGISTRY), _CAPSULE, None)
    if capsule is None:
        return ctypes.c_int(0)
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.c_int.from_address(signature(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _CAPSULE.encode()))


_flag = _find_flag()


def interrupted(status: int | None = None) -> bool:
    """Tell whether SCS caught a Ctrl-C in its latest calls. Under an SCS with another layout, only `status` can."""
    return status == scs.SIGINT or bool(_flag.value)
