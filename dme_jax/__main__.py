"""`python -m dme_jax` is the `dme` command."""

from ._cli.process import run

run()
