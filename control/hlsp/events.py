"""How one part of the daemon tells others that something has happened."""

import logging
from collections.abc import Callable
from typing import Generic, ParamSpec

log = logging.getLogger(__name__)

P = ParamSpec("P")


class Event(Generic[P]):
    """Calls its subscribers in the order in which they came. One that fails stops no other."""

    def __init__(self) -> None:
        self._subscribers: tuple[Callable[P, object], ...] = ()

    def subscribe(self, callback: Callable[P, object]) -> None:
        self._subscribers += (callback,)

    def unsubscribe(self, callback: Callable[P, object]) -> None:
        self._subscribers = tuple(other for other in self._subscribers if other != callback)

    def emit(self, *args: P.args, **kwargs: P.kwargs) -> None:
        for callback in self._subscribers:
            try:
                callback(*args, **kwargs)
            except Exception:
                log.exception("internal error in %s", getattr(callback, "__qualname__", callback))
