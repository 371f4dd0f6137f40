"""The facts about an experiment that the user gives as flags of `dme init`."""

from typing import NamedTuple


class InitFlags(NamedTuple):
    """The flags' values. Each is None unless its flag was given."""

    population_size: float | None = None
    scored: float | None = None
    sexes: int | None = None
    differential: str | list[str] | None = None
    variance_change: str | list[str] | None = None
    heritability: float | None = None
    phenotypic_variance: dict[str, float] | None = None  # By trait or pair, or under "".
    loci: float | None = None
    control: str | None = None
    neutral: str | None = None
    mutation_rate: float | None = None
    total_mutation_rate: dict[str, float] | None = None  # By class, or under "".
    epochs: int | None = None
    distortion: bool | None = None

    def require_only(self, used: tuple[str, ...], kind: str) -> None:
        """Raise for a flag that is given, but not `used` by a model of this `kind`."""
        for name, value in self._asdict().items():
            if value is not None and name not in used:
                raise ValueError(
                    f"--{name.replace('_', '-')} has no place in a model for {kind}. Leave it out."
                )
