"""FECs that wait their turn. Work is done in slices, so that no Hello waits for a large table."""

from collections.abc import Iterable
from itertools import islice

from hlsp.net import Prefix


class Worklist(dict[Prefix, None]):
    """First in, first out; a FEC that is already waiting keeps its place."""

    def extend(self, fecs: Iterable[Prefix]) -> None:
        self.update(dict.fromkeys(fecs))

    def take(self, most: int) -> list[Prefix]:
        batch = list(islice(self, most))
        if len(batch) == len(self):
            self.clear()  # which, unlike deleting, gives the memory back
        else:
            for fec in batch:
                del self[fec]
        return batch
