"""The exact likelihood of allele counts, as a hidden Markov model of each locus's frequency.

states            The hidden states, and the initial distribution.
time_grid         The steps through time, and the resolution of both grids.
forces            Selection and mutation, which move the states' frequencies.
transition        The transition probabilities of drift.
emission          The samples, and their emission probabilities.
classes           Loci that share their transition matrices.
source            The average over the frequency of a sampled source.
forward           The forward and backward algorithms in JAX.
evaluation        Those for several lines, compiled with derivatives, for a search.
differences       The same for a small family in NumPy, with derivatives by finite differences.
forward_backward  The forward–backward algorithm in NumPy, for forecasts, residuals and simulation.
chains            The backward algorithm in NumPy for thousands of sites at once, for scans.
splicing          Its likelihoods under one chain up to a sample, and under another from there on.
source_grid       The average of `source` for those sites, on one grid that they share.
spectrum          The distribution of their first frequencies, where that is fitted.
many_sites        Their likelihoods in all lines together, and their simulation.
line              One line's model and samples, and the sizes of its arrays.
family            Lines that share founders, a source, or their transition matrices.
likelihood        The `Likelihood` of one or more lines.

A function that takes `xp` runs in NumPy or in `jax.numpy`, whichever it is given. NumPy spares a
compilation. With JAX alone, a scan of 10,000 sites with a null model takes 9.1 s of processor time,
and not 5.7, and a first fit with its forecast takes 7.4 s, and not 4.1.
"""
