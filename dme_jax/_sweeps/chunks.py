"""How many members are solved by one call of a compiled program."""

import math
from typing import NamedTuple

from .._batches.devices import Hardware
from .._methods.interface import Plan

SMALL = 8
_USUAL_ON_CPU, _MOST_ON_CPU = 128, 256  # More would overflow its caches.
_FLOATS_ON_CPU = 2**22
_MOST = 2**16
_MOST_VALUES = 2**23  # Of one series, as the host holds the results of several chunks.
_SHARE_OF_MEMORY = 1 / 4  # `working_floats` may be a few times too low.


def working_floats(plan: Plan, classes: int, times: int, is_exact: bool) -> int:
    """Roughly the working memory of one member."""
    steps = plan.steps and (plan.turns or plan.steps)
    floats = (plan.nodes + 8) * times + (40 + 10 * plan.order) * steps + 4 * (4 + plan.order) ** 3
    if is_exact:
        floats += plan.nodes * (5 * steps + plan.nodes * (4 + plan.propagators))
    return classes * (floats + plan.start_nodes + plan.generations * (plan.nodes + 40))


def _power_below(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))


class Chunks(NamedTuple):
    """The sizes of a sweep's chunks. Few distinct ones are used, as each is compiled."""

    hardware: Hardware
    members: int
    width: int  # The values of one series that each member has.
    given: int | None = None

    @property
    def largest(self) -> int:
        """The size where working memory is no limit. It leaves some members for every thread."""
        if self.given is not None:
            return min(self.given, self.members)
        if not self.hardware.is_accelerator:
            usual = _USUAL_ON_CPU if self.members > SMALL**2 else SMALL
            return _MOST_ON_CPU if self.members > 4 * _MOST_ON_CPU else usual
        share = 2 ** math.ceil(math.log2(max(self.members / self.hardware.threads, SMALL)))
        return min(share, _MOST, _power_below(_MOST_VALUES / self.width))

    def _fitting(self, floats: int) -> int:
        memory = self.hardware.memory
        room = _FLOATS_ON_CPU if memory is None else memory * _SHARE_OF_MEMORY / 8
        return min(self.largest, _power_below(room / floats))

    def size(self, floats: int) -> int:
        """For the sweep's members, each of which needs this much working memory."""
        return self._fitting(floats) if self.given is None else self.largest

    def size_for_few(self, floats: int, count: int) -> int:
        """For a sample of `count` members, or for those that are solved again."""
        powers = math.ceil(math.log2(max(count, 2)) / math.log2(SMALL))
        return min(self._fitting(floats), SMALL ** (powers if self.hardware.is_accelerator else 1))
