"""Dynamic maximum entropy: the closures, and what they share.

The general method's chain, from the paper's equations to a gradient:

1. `density.py`: `TruncatedDensity`, `ResponseMatrix` and `SusceptibilityMatrix` define the density,
   B_ε and C_ε. `fuse` joins their integrands, so that one quadrature evaluates all three.
2. `effective.py`: `EffectiveForces` is the ODE for α*(t), C_ε dθ*/dt = B_ε (α − α*), θ* = 2Nα*.
3. `closure.py`: `Closure.system` builds that ODE from a model, and `Closure._solve` reads the
   averages off its solution.
4. `_numerics/integrate.py`: diffrax solves it, and derivatives follow the accepted steps.

`smooth.py` and `continuous.py` differ only in the first step.
"""
