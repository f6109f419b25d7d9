"""Named tuples that carry more than they unpack to, as SciPy's results do."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax
from jaxtyping import PyTree


class Extended:
    """A mixin that gives a named tuple extra fields, which it does not unpack to.

    Put it before the `NamedTuple` among a class's bases, and list the names in `_extras`.

    The extras are kept in the instance's `__dict__`. They are leaves of the pytree, after the
    tuple's own, so they pass through `jit`, `vmap` and `jax.export`.
    """

    _fields: ClassVar[tuple[str, ...]]
    _extras: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __new__(cls, *values: Any, **named: Any) -> Self:
        count = len(cls._fields)
        extras = dict(zip(cls._extras, values[count:], strict=False))
        extras |= {name: named.pop(name) for name in cls._extras if name in named}
        self = super().__new__(cls, *values[:count], **named)
        for name in cls._extras:
            vars(self)[name] = extras[name] if name in extras else self._default(name)
        return self

    def _default(self, name: str) -> PyTree:
        """The value of an extra that was not given."""
        return None

    @classmethod
    def _make(cls, values: Iterable[Any]) -> Self:
        return cls(*values)

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**dict(self._items()) | changes)

    __replace__ = _replace

    def _items(self) -> list[tuple[str, PyTree]]:
        fields = [(name, getattr(self, name)) for name in self._fields]
        return fields + [(name, vars(self)[name]) for name in self._extras]

    def _flatten(self) -> tuple[list[tuple[Any, PyTree]], None]:
        return [(jax.tree_util.GetAttrKey(name), value) for name, value in self._items()], None

    @classmethod
    def _unflatten(cls, _: object, children: Iterable[PyTree]) -> Self:
        return cls(*children)
