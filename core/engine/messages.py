"""Pickle requests so that a large part that does not change goes to each worker once."""

import io
import pickle
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

_LARGE_BYTES = 1024
_LONG_TUPLE = 128
_KEPT_FOR_REQUESTS = 8


class Message(NamedTuple):
    body: bytes
    """The pickled request, with a number in the place of each lasting part."""
    new_parts: dict[int, bytes]
    """Each is pickled."""
    dropped_parts: list[int]


@dataclass
class _Part:
    number: int
    value: object
    """Held, so that no other object can take its id."""
    last_used: int = 0


class Sender:
    """The parent's end. It knows which parts its one `Receiver` holds."""

    def __init__(self) -> None:
        self._parts: dict[Hashable, _Part] = {}
        self._numbers = count()
        self._requests = 0

    def pack(self, request: object, lasting: tuple[type, ...] = ()) -> Message:
        """Objects of the types `lasting` are kept by the worker, and so must never be changed.

        With any such type, large bytes and long tuples are kept too. A part is dropped once
        several requests of this kind have gone without it.
        """
        if not lasting:
            return Message(pickle.dumps(request, pickle.HIGHEST_PROTOCOL), {}, [])
        parts, numbers, now = dict(self._parts), self._numbers, self._requests + 1
        new: dict[int, bytes] = {}

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: object) -> int | None:
                key: Hashable
                if type(value) is bytes and len(value) >= _LARGE_BYTES:
                    key = value
                elif isinstance(value, lasting) or (
                    type(value) is tuple and len(value) >= _LONG_TUPLE
                ):
                    key = id(value)
                else:
                    return None
                if key not in parts:
                    parts[key] = _Part(next(numbers), value)
                    new[parts[key].number] = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
                parts[key].last_used = now
                return parts[key].number

        body = io.BytesIO()
        Pickler(body, pickle.HIGHEST_PROTOCOL).dump(request)
        stale = [key for key, part in parts.items() if now - part.last_used >= _KEPT_FOR_REQUESTS]
        dropped = [parts.pop(key).number for key in stale]
        self._parts, self._requests = parts, now
        return Message(body.getvalue(), new, dropped)


class _Unpickler(pickle.Unpickler):
    parts: dict[int, object]

    def persistent_load(self, number: int) -> object:
        return self.parts[number]


class Receiver:
    """The worker's end."""

    def __init__(self) -> None:
        self._parts: dict[int, object] = {}

    def unpack(self, message: Message) -> Any:
        self._parts |= {number: pickle.loads(part) for number, part in message.new_parts.items()}
        for number in message.dropped_parts:
            del self._parts[number]
        unpickler = _Unpickler(io.BytesIO(message.body))
        unpickler.parts = self._parts
        return unpickler.load()
