"""Stand-ins for a tuple, a list and a dict, which a symbol can index."""

from typing import Any

import numpy as np

from probe_estimation.compiler.tracing.paths import known_position, raises_if
from probe_estimation.compiler.tracing.symbol import Symbol, active


def _item_of_sequence(self: Any, key: Any) -> Any:
    if type(key) is not Symbol:
        return (tuple if isinstance(self, tuple) else list).__getitem__(self, key)
    if all(isinstance(item, float | int) for item in self):
        return active().index(np.array(self, float), key)
    return self[known_position(key, len(self))]


def _item_of_dict(self: Any, key: Any) -> Any:
    if type(key) is not Symbol:
        return dict.__getitem__(self, key)
    *others, last = (each for each in self if isinstance(each, float | int | np.number))
    for each in others:
        if key == each:
            return self[each]
    raises_if(key != last, "a look-up")
    return self[last]


CONTAINERS: dict[type, type] = {
    kind: type(kind.__name__, (kind,), {"__getitem__": item, "__slots__": ()})
    for kind, item in ((tuple, _item_of_sequence), (list, _item_of_sequence), (dict, _item_of_dict))
}
