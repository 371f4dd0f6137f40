"""A digest of all that decides a sweep's results, which is the same in every process."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._methods.interface import Method
from .._model.functions import Function, detach
from .._model.model import Model
from .._model.numbers import Numbers
from .._model.schedules import breaks_of
from .._model.unknowns.template import fill
from .._model.written.digest import digest
from .members import Members
from .template import Template

_PROBES = 65


def _is_users(node: Any) -> bool:
    """Whether this is a schedule whose code is not the package's."""
    is_ours = type(node).__module__.partition(".")[0] == "dme_jax"
    return isinstance(node, Function) or (callable(node) and not is_ours)


def _users_schedules(model: Model) -> list[Any]:
    return list(filter(_is_users, jax.tree.leaves(model.forces.named, is_leaf=_is_users)))


def _program(schedule: Any, swept: int) -> tuple[str, list[Any]]:
    """The digest and the constants of a schedule's jaxpr, as a function of the swept numbers."""

    def at(values: jax.Array, t: jax.Array) -> Any:
        filled = fill(schedule, values)
        return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, filled)(t)

    traced = jax.make_jaxpr(at)(np.zeros(swept), np.zeros(()))
    return detach(traced)[1], list(traced.consts)


def _sample_heights(schedule: Any, times: Numbers) -> Numbers:
    """A schedule's values on a grid. They show what a callback returns, which a jaxpr does not."""
    heights = eqx.filter_jit(jax.lax.map)(schedule, np.linspace(0, times.max(), _PROBES))
    return np.asarray(heights, dtype=np.float32)  # Machines differ in the last digits.


def fingerprint(
    model: Model,
    method: Method,
    template: Template,
    times: Numbers,
    members: Members,
    variables: Sequence[str],
) -> str:
    """Equal for two sweeps only if they compute the same."""
    schedules = zip(_users_schedules(model), _users_schedules(template.ancestors[-1]), strict=True)
    code = [
        (
            _program(parametrised, len(template.sources)),
            breaks_of(given),
            _sample_heights(given, times),
        )
        for given, parametrised in schedules
    ]
    grid = list(members.columns.items()), members.is_grid
    return digest((model, code, method, times, grid, sorted(variables)))


def joint_fingerprint(by_line: Mapping[str, str]) -> str:
    """That of several lines, whose order is the order of their dimension."""
    return digest(list(by_line.items()))
