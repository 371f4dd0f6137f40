"""The methods by name."""

import json
from collections.abc import Iterable
from typing import Any

from .._errors import unknown_name
from .._model.model import Model
from .._model.starts import InfiniteSites
from .diffusion.method import Diffusion
from .discrete.two_state import TwoState
from .discrete.wright_fisher import WrightFisher
from .interface import Method
from .maxent.closure import Closure
from .maxent.continuous import ContinuousMaxEnt
from .maxent.general import GeneralMaxEnt
from .maxent.smooth import SmoothMaxEnt
from .spectra.method import SitesDiffusion
from .trait.infinitesimal import Infinitesimal

_CLASSES = (GeneralMaxEnt, SmoothMaxEnt, ContinuousMaxEnt, TwoState, Diffusion, WrightFisher)
METHODS: dict[str, Method] = {cls.name: cls() for cls in _CLASSES}
METHODS["adaptive"] = SmoothMaxEnt(order="auto")
INFINITESIMAL, INFINITE_SITES = Infinitesimal(), SitesDiffusion()


def as_method(method: str | Method) -> Method:
    """The method of that name with its default options, or the method itself."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return METHODS[method]


def method_for(method: Method, model: Model) -> Method:
    """The method to use. With infinitely many loci or sites, all of them have one limit.

    Only the diffusion has a mutational variance beside a finite number.
    """
    if model.has_new_mutations and not isinstance(method, Diffusion):
        return METHODS[Diffusion.name]
    if isinstance(model.start, InfiniteSites):
        return INFINITE_SITES
    return INFINITESIMAL if model.is_infinitesimal else method


def needs_check(method: Method, model: Model) -> bool:
    """Whether the exact diffusion could give other results than this method does."""
    return method.name not in (Diffusion.name, INFINITE_SITES.name) and not model.is_infinitesimal


def common_method(method: Method, models: Iterable[Model]) -> Method:
    """The `method_for` all of these models if they have one, and otherwise `method`."""
    first, *others = (method_for(method, model) for model in models)
    return first if all(one is first for one in others) else method


def with_solver(method: str | Method, name: str) -> Method:
    """The same method and options, with the stock solver of that name."""
    method = as_method(method)
    if not isinstance(method, Closure):
        takers = ", ".join(name for name, one in METHODS.items() if isinstance(one, Closure))
        raise ValueError(
            f"The solver is {name!r}, but the {method.name} method has no choice of solver. "
            f"Leave the solver out, or choose a method from: {takers}."
        )
    return method_from_dict(vars(method) | {"name": method.name, "solver": name})


def _options(method: Method) -> dict[str, Any]:
    return {k: v for k, v in vars(method).items() if v is not None and (k != "order" or v != 2)}


def _plain(key: str, value: Any) -> Any:
    if key != "solver":
        return float(value) if key == "epsilon" else value
    from .._numerics.solvers import stock_name  # It loads diffrax.

    if name := stock_name(value):
        return name
    raise ValueError(
        f"solver is {value!r}, which a file cannot hold. A file names one of diffrax's solvers "
        'with its default options. Use one such as solver="Kvaerno5", or leave `solver` out.'
    )


def method_to_dict(method: Method) -> dict[str, Any]:
    """A method's name and options, as plain values.

    Raises:
        ValueError: Its solver is not one that a name stands for.
    """
    return {"name": method.name} | {k: _plain(k, v) for k, v in _options(method).items()}


def describe_method(method: Method) -> str:
    """`method_to_dict` as JSON, in which an option that a file cannot hold stands as its repr."""
    described = {"name": method.name}
    for key, value in _options(method).items():
        try:
            described[key] = _plain(key, value)
        except (TypeError, ValueError):
            described[key] = repr(value)
    return json.dumps(described, default=repr)


def method_from_dict(entry: str | dict[str, Any]) -> Method:
    """The inverse of `method_to_dict`. A name alone will do too."""
    if isinstance(entry, str):
        return as_method(entry)
    options = dict(entry)
    for limit in (INFINITESIMAL, INFINITE_SITES):
        if options == {"name": limit.name}:
            return limit
    default = as_method(options.pop("name", "general"))
    for name in options:
        if name not in vars(default):
            raise unknown_name(f"option of the {default.name} method:", name, vars(default))
    return type(default)(**_options(default) | options)
