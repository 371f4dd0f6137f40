"""The methods by name."""

from typing import Any

from .._errors import unknown_name
from .diffusion.method import Diffusion
from .interface import Method
from .maxent.continuous import ContinuousMaxEnt
from .maxent.general import GeneralMaxEnt
from .maxent.smooth import SmoothMaxEnt
from .two_state import TwoState
from .wright_fisher import WrightFisher

_CLASSES = (GeneralMaxEnt, SmoothMaxEnt, ContinuousMaxEnt, TwoState, Diffusion, WrightFisher)
METHODS: dict[str, Method] = {cls.name: cls() for cls in _CLASSES}


def as_method(method: str | Method) -> Method:
    """The method of that name with its default options, or the method itself."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return METHODS[method]


def method_to_dict(method: Method) -> dict[str, Any]:
    """A method's name and options, as plain values."""
    plain = {k: float(v) if k == "epsilon" else v for k, v in vars(method).items()}
    return {"name": method.name} | {k: v for k, v in plain.items() if v is not None}


def method_from_dict(entry: str | dict[str, Any]) -> Method:
    """The inverse of `method_to_dict`. A name alone will do too."""
    if isinstance(entry, str):
        return as_method(entry)
    options = dict(entry)
    default = as_method(options.pop("name", "general"))
    for name in options:
        if name not in vars(default):
            raise unknown_name(f"option of the {default.name} method:", name, vars(default))
    return type(default)(**options)
