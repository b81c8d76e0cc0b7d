"""The former home of `maximise`."""

from fidsurv._geometry.likelihood import maximise

__all__ = ["maximise"]
