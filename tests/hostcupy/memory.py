"""The stand-in's device: its memory pool, and counts of launches and of what crosses the bus."""

import threading
from bisect import bisect_left, insort

_UNIT = 512


class Pool:
    """CuPy's policy: the smallest free block that fits is split, and freed neighbours are merged.

    Only the addresses are modelled. `allocations` counts what would be calls of cudaMalloc.
    """

    def __init__(self):
        self.total_bytes = self.used_bytes = self.allocations = self._end = 0
        self._whole = set()
        self._free, self._size_at, self._start_before = [], {}, {}

    def take(self, size):
        size = max(-(-size // _UNIT), 1) * _UNIT
        index = bisect_left(self._free, (size, 0))
        if index == len(self._free):
            # The gap keeps separate allocations from merging.
            start, self._end = self._end, self._end + size + 1
            self._whole.add((size, start))
            self.total_bytes, self.allocations = self.total_bytes + size, self.allocations + 1
        else:
            found, start = self._free[index]
            self._remove(start)
            if found > size:
                self._add(start + size, found - size)
        self.used_bytes += size
        return start, size

    def give_back(self, start, size):
        self.used_bytes -= size
        if start + size in self._size_at:
            size += self._remove(start + size)
        if start in self._start_before:
            start = self._start_before[start]
            size += self._remove(start)
        self._add(start, size)

    def free_all_blocks(self):
        """An allocation stays while any part of it is in use."""
        for _, start in self._whole.intersection(self._free):
            self.total_bytes -= self._remove(start)

    def _add(self, start, size):
        insort(self._free, (size, start))
        self._size_at[start], self._start_before[start + size] = size, start

    def _remove(self, start):
        size = self._size_at.pop(start)
        del self._start_before[start + size], self._free[bisect_left(self._free, (size, start))]
        return size


class Device:
    def __init__(self):
        self._lock = threading.Lock()
        self.reset()

    def reset(self):
        self.pool, self._freed = Pool(), []
        self.reset_counts()

    def reset_counts(self):
        self.bytes_up = self.bytes_down = self.launches = self.threads = self.synchronisations = 0

    def launch(self, threads):
        self.launches, self.threads = self.launches + 1, self.threads + threads

    def download(self, size):
        """The host waits for all the work that is queued."""
        self.bytes_down, self.synchronisations = self.bytes_down + size, self.synchronisations + 1

    def allocate(self, size):
        with self._lock:
            return Allocation(self.settled_pool(), self._freed, size)

    def settled_pool(self):
        # The garbage collector may free an array in the middle of the pool's work, so frees wait in a list.
        while self._freed:
            self.pool.give_back(*self._freed.pop())
        return self.pool


class Allocation:
    """Held by an array and its views."""

    def __init__(self, pool, freed, size):
        self._block, self._freed = pool.take(size), freed

    def __del__(self):
        self._freed.append(self._block)


device = Device()
