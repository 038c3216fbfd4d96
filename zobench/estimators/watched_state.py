"""An ``optimizer.state`` that notices when it is used. Until then, nobody can have changed it."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

# All that give out an entry or change one. With its own __iter__, dict(state) asks __getitem__.
_USES = (
    *("__getitem__", "__setitem__", "__delitem__", "__iter__", "__or__", "__ror__", "__ior__"),
    *("__copy__", "copy", "get", "items", "values"),
    *("clear", "pop", "popitem", "setdefault", "update"),
)


class WatchedState(defaultdict[Any, dict[str, Any]]):
    was_used = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Deep copies and pickles are ordinary dictionaries."""
        return defaultdict, (dict,), None, None, iter(self.items())


def _noticed(use: Callable[..., Any]) -> Callable[..., Any]:
    def noticed(self: WatchedState, /, *args: Any, **kwargs: Any) -> Any:
        self.was_used = True
        return use(self, *args, **kwargs)

    return noticed


for _name in _USES:
    setattr(WatchedState, _name, _noticed(getattr(defaultdict, _name)))
