"""The base of every DGP, estimator and method."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from matchboot.core.labels import canonical, format_label, format_value
from matchboot.core.settings import Settings


class Component(Settings):
    """A frozen class whose fields are its parameters in a workflow file.

    A subclass that sets ``name``, in any module of its stage's package, is a built-in.
    Raise ``revision`` whenever a change makes it compute other numbers from the same seed.

    Users' parameters share a namespace with the attributes of these base classes, and may have any
    name that does not start with an underscore. So a new attribute is named ``__like_this__``.
    """

    kind: ClassVar[str]  # "dgp", "estimator" or "method"
    name: ClassVar[str]
    revision: ClassVar[int] = 1
    # The parameters that the label leaves out.
    unlabelled: ClassVar[frozenset[str]] = frozenset()
    # The parameters that are in the label, but are left out of the seed, so that they change no
    # draw.
    __unseeded__: ClassVar[frozenset[str]] = frozenset()

    @classmethod
    def parse(cls, values: Mapping[str, Any], *, where: str) -> Self:
        """Check the parameters, and reset those that have no effect."""
        component = super().parse(values, where=where)
        defaults = {key: cls.model_fields[key].default for key in component.without_effect()}
        return component.model_copy(update=defaults)

    @property
    def __data_file__(self) -> str | None:
        """The data file that it is built on, if it is a ``DataDgp``."""
        return None

    @property
    def __is_random__(self) -> bool:
        """Whether it may draw random numbers. If not, a study spares the time to seed it."""
        return True

    @property
    def __software__(self) -> list[str]:
        """The software beside matchboot that it runs on, with versions, as partitions record it."""
        return []

    def without_effect(self) -> tuple[str, ...]:
        """Name the parameters that have no effect, given the values of the other parameters."""
        return ()

    @property
    def parameters(self) -> dict[str, Any]:
        """Every parameter, defaults included."""
        return {key: canonical(getattr(self, key)) for key in type(self).model_fields}

    @property
    def label(self) -> str:
        """The name, with the parameters that differ from their defaults."""
        return _label(self, self.unlabelled)


def stream_label(component: Component) -> str:
    """Return the label that seeds a component's draws."""
    return _label(component, component.unlabelled | component.__unseeded__)


def idle_options(component: Component, given: Mapping[str, Any]) -> list[str]:
    """Say which of the given parameters ``parse`` has reset, because they have no effect."""
    return [
        f"{component.label} ignores {key}={format_value(given[key])}. Leave it out."
        for key in component.without_effect()
        if key in given and canonical(given[key]) != component.parameters[key]
    ]


def _label(component: Component, omitted: frozenset[str]) -> str:
    fields = type(component).model_fields
    changed = {
        key: value
        for key, value in component.parameters.items()
        if key not in omitted and value != canonical(fields[key].default)
    }
    return format_label(component.name, changed)
