"""The settings as the keyword arguments of a function, for `help` and for a notebook's completions."""

import inspect
import textwrap
from collections.abc import Callable, Collection
from dataclasses import Field, fields
from typing import Any, TypeVar

from survtmle_spark.settings.declaration import Settings

_Function = TypeVar("_Function", bound=Callable[..., Any])


def accepted(setting: Field[Any]) -> str:
    """Its type, as text. None always means the default."""
    return f"{getattr(setting.metadata['read'], 'accepts', 'Any')} | None"


def described(setting: Field[Any]) -> str:
    shown = setting.metadata["shown"]
    return f"{setting.metadata['meaning']}." + (f" Default: {shown}." if shown else "")


def shows_settings(without: Collection[str] = ()) -> Callable[[_Function], _Function]:
    """Spells out `**settings` in the signature and the docstring. The function itself stays as it is."""
    settings = [each for each in fields(Settings) if each.name not in without]

    def spelt_out(function: _Function) -> _Function:
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *map(_parameter, settings)])
        heading = f"{inspect.getdoc(function)}\n\nOther Parameters\n----------------"
        function.__doc__ = "\n".join([heading, *map(_entry, settings)])
        return function

    return spelt_out


def _parameter(setting: Field[Any]) -> inspect.Parameter:
    default = None if setting.default == () else setting.default
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(setting.name, kind, default=default, annotation=accepted(setting))


def _entry(setting: Field[Any]) -> str:
    meaning = textwrap.indent(textwrap.fill(described(setting), 96), "    ")
    return f"{setting.name} : {accepted(setting).removesuffix(' | None')}\n{meaning}"
