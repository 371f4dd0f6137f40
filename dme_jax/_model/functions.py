"""A user's own function of one number, traced once and kept as it was then.

A jaxpr shares the memory of the NumPy arrays that the function read, and JAX has no public way to
copy those: `jax.export` does, but its programs have no forward derivatives. So `detach` rebuilds
the jaxpr, through `jax.extend`. `tests/test_libraries.py` names all that this file assumes.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import pickle
import re
import site
import sysconfig
import types
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, get_opaque_trace_state, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Float

from .numbers import Numbers, as_numbers, is_traced, require_float64
from .unknowns.free import Free, FreeCurve

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())

with ThreadPoolExecutor(1) as _thread:  # This module may first be imported under `jit`.
    _UNTRACED = _thread.submit(get_opaque_trace_state).result()


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _own_copy(x: Any) -> Any:
    """An array that nobody else can change. Even a JAX array may share a NumPy array's memory."""
    if not isinstance(x, np.ndarray | jax.Array) or is_traced(x) or _is_key(x):
        return x
    if getattr(x, "weak_type", False):  # It came from a Python number.
        return x
    copy = np.array(x)
    copy.flags.writeable = False
    return copy


def array_bytes(x: Any) -> bytes:
    """The type, shape and contents of a concrete array."""
    plain = np.asarray(jax.random.key_data(x) if _is_key(x) else x)
    return f"{plain.dtype}{plain.shape}".encode() + plain.tobytes()


def _without_constants(closed: ClosedJaxpr) -> Jaxpr:
    """Since JAX 0.11 the two classes are one, and `jaxpr` keeps the constants."""
    return ClosedJaxpr(closed.jaxpr, []) if ClosedJaxpr is Jaxpr else closed.jaxpr  # pyright: ignore[reportReturnType]


def detach(closed: ClosedJaxpr) -> tuple[Jaxpr, str]:
    """A program with its own copies of the arrays inside it, and a digest of what it computes.

    The digest is the same in every process. It leaves out the program's outermost constants.
    """
    # The text shows neither these arrays nor the constants of an inner `jit`.
    hidden, done = [], {}

    def copy_arrays(node: Any) -> Any:
        if isinstance(node, Literal):
            hidden.extend([node.val] if np.shape(node.val) else [])
            return node if node.aval.weak_type else Literal(_own_copy(node.val), node.aval)  # pyright: ignore[reportAttributeAccessIssue]
        if type(node) in (tuple, list):
            return type(node)(map(copy_arrays, node))
        if not isinstance(node, Jaxpr | ClosedJaxpr):
            return node
        if id(node) not in done:
            done[id(node)] = rebuild(node), node  # While the node lives, no other takes its id.
        return done[id(node)][0]

    def rebuild(node: Any) -> Jaxpr | ClosedJaxpr:
        if node.consts if ClosedJaxpr is Jaxpr else type(node) is not Jaxpr:
            hidden.extend(x for x in node.consts if not is_traced(x))
            return ClosedJaxpr(
                copy_arrays(_without_constants(node)), [_own_copy(x) for x in node.consts]
            )
        steps = [
            step.replace(
                invars=copy_arrays(step.invars),
                params={k: copy_arrays(x) for k, x in step.params.items()},
            )
            for step in node.eqns
        ]
        return node.replace(
            eqns=steps, outvars=copy_arrays(node.outvars), debug_info=node.debug_info
        )

    jaxpr = copy_arrays(_without_constants(closed))
    words = re.sub(r" at 0x\w+", "", jaxpr.pretty_print(use_color=False)).split()
    digest = hashlib.sha256(b"".join([" ".join(words).encode(), *map(array_bytes, hidden)]))
    return jaxpr, digest.hexdigest()


class _ByValue(cloudpickle.Pickler):
    """Writes a user's functions with the globals that they read, even those of a module."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.FunctionType) and _is_users(obj):
            # No module holds the twin under its name, so it cannot be written as a reference.
            twin = types.FunctionType(obj.__code__, obj.__globals__, None, None, obj.__closure__)
            twin.__defaults__, twin.__kwdefaults__ = obj.__defaults__, obj.__kwdefaults__
            twin.__dict__.update(obj.__dict__)
            obj = twin
        reduced = super().reducer_override(obj)
        if isinstance(obj, type) and isinstance(reduced, tuple) and len(reduced) > 2:
            # Given its tracking id, loading would reset the live class to what it is now.
            make, (*parts, _, extra), *rest = reduced
            return make, (*parts, None, extra), *rest
        return reduced


def _is_users(function: types.FunctionType) -> bool:
    """Whether it comes from a file outside this package and the installed libraries."""
    path, package = (function.__globals__.get(name) for name in ("__file__", "__package__"))
    is_ours = str(package).partition(".")[0] == "dme_jax"
    return isinstance(path, str) and not is_ours and not path.startswith(_LIBRARIES)


def _freeze(function: Callable) -> bytes:
    """A function with the present values of its variables, as far as those can be written."""
    with contextlib.suppress(Exception), io.BytesIO() as file:
        _ByValue(file).dump(function)
        return file.getvalue()
    return cloudpickle.dumps(function)


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function. Two are equal, and share compiled code, if they compute the same."""

    source: Callable
    text: str
    digest: str
    jaxpr: Any = dataclasses.field(compare=False)
    frozen: bytes | None = dataclasses.field(compare=False, repr=False)  # `source`, when traced.

    def __copy__(self) -> "Program":
        return self

    def __deepcopy__(self, _: dict) -> "Program":
        return self

    def __reduce__(self) -> tuple:
        """A jaxpr does not pickle, so this writes forms of its source, to be traced again."""
        forms = []
        with contextlib.suppress(Exception):
            forms.append(pickle.dumps(self.source))  # A reference keeps the copy equal.
        try:
            forms.append(self.frozen or _freeze(self.source))
        except Exception as error:
            if not forms:
                raise pickle.PicklingError(
                    f"The model's function {self.source!r} cannot be pickled ({error}). Let it "
                    "close over numbers and arrays only, or use Steps, Ramp or Spline."
                ) from error
        return _load_program, (tuple(forms), self.digest)


@functools.lru_cache(maxsize=16)  # A worker loads one model many times, and compiles it once.
def _load_program(forms: tuple[bytes, ...], digest: str) -> Program:
    """The program of the first form that still computes what `digest` stands for."""
    cause = None
    for form in forms:
        try:
            with jax.enable_x64(True):
                program = _trace("The function", pickle.loads(form))[0]
        except Exception as error:
            cause = error
            continue
        if program.digest == digest:
            return dataclasses.replace(program, frozen=forms[-1])
    raise pickle.UnpicklingError(
        "A function in this model no longer computes what it did when the model was built. It "
        "reads something that has changed or is missing here, such as an attribute of a module "
        "or a class, or JAX's version differs. Build the model again."
    ) from cause


def _trace(name: str, function: Callable) -> tuple[Program, list[Any]]:
    """The program, not yet frozen, and the arrays that the function closes over."""
    try:
        traced = jax.make_jaxpr(lambda x: jnp.asarray(function(x), dtype=float))(
            jax.ShapeDtypeStruct((), jnp.float64)
        )
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"{name} is a function that JAX cannot trace ({type(error).__name__}). It must "
            "take one number and return one, using jax.numpy in place of numpy or math, and "
            "jnp.where in place of `if`."
        ) from error
    if traced.out_avals[0].shape:  # pyright: ignore[reportAttributeAccessIssue]
        raise ValueError(f"{name} returns {traced.out_avals[0]}, but must return one number.")
    jaxpr, digest = detach(traced)
    return Program(function, str(jaxpr), digest, jaxpr, None), list(map(_own_copy, traced.consts))


class Function(eqx.Module):
    """A user's function of one number, traced once.

    Copies of the arrays that it closes over become leaves, so gradients reach them. A variable that
    changes later changes neither the function nor any copy or pickle of it.
    """

    constants: list[Any]
    breaks: Numbers
    program: Program = eqx.field(static=True, repr=False)

    def __init__(self, name: str, function: Callable) -> None:
        require_float64()
        program, self.constants = _trace(name, function)
        self.breaks = as_numbers(f"{name}.breaks", getattr(function, "breaks", ()))
        if get_opaque_trace_state() == _UNTRACED:
            with contextlib.suppress(Exception):  # It matters only if the model is pickled.
                program = dataclasses.replace(program, frozen=_freeze(function))
        self.program = program

    def __call__(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        run = jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.constants))
        return jnp.vectorize(lambda one: run(one)[0])(jnp.asarray(x, dtype=float))


def freeze_module(name: str, module: eqx.Module) -> eqx.Module:
    """A user's Equinox schedule, with read-only copies of its NumPy arrays and the same markers."""

    def freeze(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        if leaf.dtype.kind in "OSU":
            raise ValueError(
                f"{name} holds an array of type {leaf.dtype}, which JAX cannot take. Give numbers, "
                "or make it a tuple."
            )
        return _own_copy(leaf)

    return jax.tree.map(freeze, module, is_leaf=lambda node: isinstance(node, Free | FreeCurve))
