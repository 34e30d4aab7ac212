"""Typed state as the flat dict of arrays that an engine stores, and back.

A tree is a named tuple, a dict or a plain tuple of trees, or else a leaf: a number or an array. None is
a tree without leaves. A leaf's name is its path, such as ``belief.mean``.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

Tree = TypeVar("Tree")


def _branches(tree: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(tree, dict):
        return tree.items()
    return zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True)


def leaves(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Return every leaf by its path."""
    if not isinstance(tree, dict | tuple):
        return {} if tree is None else {prefix[:-1]: tree}
    return {path: leaf for key, branch in _branches(tree) for path, leaf in leaves(branch, f"{prefix}{key}.").items()}


def rebuilt(like: Tree, flat: Mapping[str, Any], prefix: str = "") -> Tree:
    """Undo `leaves`: return a tree of the same form as `like`, with the leaves in `flat`."""
    if not isinstance(like, dict | tuple):
        return like if like is None else flat[prefix[:-1]]
    parts = {key: rebuilt(branch, flat, f"{prefix}{key}.") for key, branch in _branches(like)}
    if isinstance(like, dict):
        return parts  # type: ignore[return-value]
    return getattr(like, "_make", tuple)(parts.values())  # type: ignore[return-value]


def mapped(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply a function to each leaf, together with the like-named leaves of other trees."""
    flats = [leaves(each) for each in (tree, *others)]
    return rebuilt(tree, {path: function(*(flat[path] for flat in flats)) for path in flats[0]})
