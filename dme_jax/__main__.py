"""`python -m dme_jax` is the `dme` command."""

from ._cli.main import main

main()
