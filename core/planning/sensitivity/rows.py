"""A table that gains a row for each new key, so that many plans can be looked up at once."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

Key = TypeVar("Key", bound=Hashable)


class Rows(Generic[Key]):
    def __init__(self, width: int, dtype: DTypeLike = np.float32) -> None:
        self.array = np.zeros((16, width), dtype)
        self._numbers: dict[Key, int] = {}

    def number(self, key: Key, make: Callable[[], ArrayLike]) -> int:
        """The row of that key. `make` is called only the first time."""
        if key not in self._numbers:
            row = make()
            if (count := len(self._numbers)) == len(self.array):
                self.array = np.concatenate([self.array, np.zeros_like(self.array)])
            self.array[count], self._numbers[key] = row, count
        return self._numbers[key]
