"""The `dme` command."""
