"""The genetic architecture of the trait."""
