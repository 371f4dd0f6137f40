"""The samples that all the sites of a file share."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..._model.data.observations import Labels


class SampleColumns(NamedTuple):
    """For each sample, its column in the file, its generation and its replicate."""

    columns: Int[np.ndarray, " samples"]
    times: Float[np.ndarray, " samples"]
    replicates: Shaped[np.ndarray, " samples"]
    labels: Labels  # How the file counts time.

    def where(self, mask: Any) -> "SampleColumns":
        return SampleColumns(
            self.columns[mask], self.times[mask], self.replicates[mask], self.labels
        )

    def in_order(self) -> "SampleColumns":
        """From the earliest to the latest."""
        return self.where(np.argsort(self.times, kind="stable"))

    def by_replicate(self) -> dict[str, np.ndarray]:
        """Which samples belong to each replicate."""
        return {str(label): self.replicates == label for label in np.unique(self.replicates)}

    def firsts(self) -> Int[np.ndarray, " times"]:
        """Where each time begins, among samples that are in order."""
        return np.unique(self.times, return_index=True)[1]
