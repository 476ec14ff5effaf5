"""The base of every DGP, estimator and method."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from matchboot.core.labels import canonical, format_label
from matchboot.core.settings import Settings


class Component(Settings):
    """A frozen class whose fields are its parameters in a workflow file.

    A subclass that sets ``name``, in any module of its stage's package, is a built-in.
    Raise ``revision`` whenever a change makes it compute other numbers from the same seed.
    """

    kind: ClassVar[str]
    name: ClassVar[str]
    revision: ClassVar[int] = 1
    unlabelled: ClassVar[frozenset[str]] = frozenset()

    @classmethod
    def parse(cls, values: Mapping[str, Any], *, where: str) -> Self:
        """Check the parameters, and reset those that have no effect."""
        component = super().parse(values, where=where)
        defaults = {key: cls.model_fields[key].default for key in component.without_effect()}
        return component.model_copy(update=defaults)

    def without_effect(self) -> tuple[str, ...]:
        """Name the parameters that the others leave with no effect."""
        return ()

    @property
    def parameters(self) -> dict[str, Any]:
        """Every parameter, defaults included."""
        return {key: canonical(getattr(self, key)) for key in type(self).model_fields}

    @property
    def label(self) -> str:
        """The name, with the parameters that differ from their defaults."""
        fields = type(self).model_fields
        changed = {
            key: value
            for key, value in self.parameters.items()
            if key not in self.unlabelled and value != canonical(fields[key].default)
        }
        return format_label(self.name, changed)
