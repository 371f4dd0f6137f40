"""A Rosenbrock solver for diffrax, which has none.

The ODEs here are small and stiff, and their Jacobians are cheap. The scheme is Rodas5P
(G. Steinebach 2023, BIT Numerical Mathematics 63:27): order 5, L-stable, with dense output.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .system import State, Step


def _numbers(text: str) -> Float[np.ndarray, " numbers"]:
    return np.array(text.split(), dtype=float)


def _lower_triangle(rows: str) -> Float[np.ndarray, "8 8"]:
    matrix = np.zeros((8, 8))
    matrix[np.tril_indices(8, -1)] = _numbers(rows)
    return matrix


_GAMMA = 0.21193756319429014
_SIXTH_ROW = """-7.502846399306121 2.561846144803919 -11.627539656261098 -0.18268767659942256
    0.030198172008377946"""
_A = _lower_triangle(f"""
    3.0
    2.849394379747939 0.45842242204463923
    -6.954028509809101 2.489845061869568 -10.358996098473584
    2.8029986275628964 0.5072464736228206 -0.3988312541770524 -0.04721187230404641
    {_SIXTH_ROW}
    {_SIXTH_ROW} 1
    {_SIXTH_ROW} 1 1""")
_C = _lower_triangle("""
    -14.155112264123755
    -17.97296035885952 -2.859693295451294
    147.12150275711716 -1.41221402718213 71.68940251302358
    165.43517024871676 -0.4592823456491126 42.90938336958603 -5.961986721573306
    24.854864614690072 -3.0009227002832186 47.4931110020768 5.5814197821558125 -0.6610691825249471
    30.91273214028599 -3.1208243349937974 77.79954646070892 34.28646028294783 -19.097331116725623
        -28.087943162872662
    37.80277123390563 -3.2571969029072276 112.26918849496327 66.9347231244047 -40.06618937091002
        -54.66780262877968 -9.48861652309627""")
_NODES = np.array(
    [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
)
_TIME_WEIGHTS = np.pad(
    [_GAMMA, -2 * _GAMMA, -0.3384627126235924, 1.8046452872882734, 2.325825639765069], (0, 3)
)
_DENSE = _numbers("""
    25.948786856663858 -2.5579724845846235 10.433815404888879 -2.3679251022685204
        0.524948541321073 1.1241088310450404 0.4272876194431874 -0.17202221070155493
    -9.91568850695171 -0.9689944594115154 3.0438037242978453 -24.495224566215796
        20.176138334709044 15.98066361424651 -6.789040303419874 -6.710236069923372
    11.419903575922262 2.8879645146136994 72.92137995996029 80.12511834622643
        -52.072871366152654 -59.78993625266729 -0.15582684282751913 4.883087185713722
    """).reshape(3, 8)
# Each stage adds to 21 running sums: the later stages' arguments (8) and right-hand sides (8),
# the step's change and its dense output (4), and the error estimate.
_STAGE_WEIGHTS = np.concatenate([_A, _C, [_A[7] + np.eye(8)[7]], _DENSE, [np.eye(8)[7]]]).T


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Array
    t1: Array
    coefficients: Float[Array, "5 blocks size"]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> State:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        y, change, first, second, third = self.coefficients
        s = (t0 - self.t0) / (self.t1 - self.t0)
        return y + s * (change + (1 - s) * (first + s * (second + s * third)))


def dense_output(
    nodes: Float[np.ndarray, " 4"], y0: State, changes: Float[Array, "4 blocks size"]
) -> dict[str, Array]:
    """A step's dense output: the quartic through y0 + `changes` at the fractions `nodes`."""
    s = nodes[:, None]
    basis = np.hstack([s, s * (1 - s) * s ** np.arange(3)])
    rest = jnp.tensordot(np.linalg.inv(basis), changes, 1)
    return {"coefficients": jnp.concatenate([y0[None], rest])}


class Rodas5P(diffrax.AbstractAdaptiveSolver):
    """Rodas5P as a diffrax solver. `args` is a `Step`, whose `resolvent` solves each stage."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Interpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Step) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: State, args: Step) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Step, solver_state: Any, made_jump: Any
    ) -> tuple[State, State, dict[str, Array], None, diffrax.RESULTS]:
        h = t1 - t0
        solve, time_derivative = args.resolvent(args.inputs(t0), y0, 1 / (_GAMMA * h)), 0.0
        if not args.stepwise:
            time_derivative = h * jax.jacfwd(lambda t: terms.vf(t, y0, args))(t0)

        def add(sums: Array, i: Array | int, field: State) -> Array:
            k = solve(field + sums[8 + i] / h + jnp.asarray(_TIME_WEIGHTS)[i] * time_derivative)
            return sums + jnp.asarray(_STAGE_WEIGHTS)[i][:, None, None] * k

        def stage(sums: Array, i: Array) -> tuple[Array, None]:
            return add(sums, i, terms.vf(t0 + jnp.asarray(_NODES)[i] * h, y0 + sums[i], args)), None

        # The first stage stands outside the loop, where it shares its sums with the Jacobian.
        sums = add(jnp.zeros((21, *y0.shape)), 0, terms.vf(t0, y0, args))
        sums, _ = jax.lax.scan(stage, sums, jnp.arange(1, 8, dtype=jnp.uint32))
        dense = {"coefficients": jnp.concatenate([y0[None], sums[16:20]])}
        return y0 + sums[16], sums[20], dense, None, diffrax.RESULTS.successful
