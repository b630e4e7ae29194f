"""Readers for the value of one setting. Each takes a Python value or its text, and raises ValueError."""

import difflib
import math
import numbers
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime
from fractions import Fraction
from typing import Any, TypeVar

from survtmle_spark.errors import nearest
from survtmle_spark.estimand import BUILT_IN, Estimand

Reader = Callable[[Any], Any]
_Read = TypeVar("_Read", bound=Reader)

MODELS = ("outcome", "exposure", "dose", "observed")
_BY_SETTING = {"cate": "heterogeneity", "median": "quantiles: 0.5", "qte": "quantiles", "did": "unit"}
_MOST_AMOUNTS = 200
_NAMED = re.compile(r"\s*([^,=]+?)\s*=\s*([^=]*?)\s*(?:,(?=[^,=]+=)|$)")  # A value may hold commas itself.


def _accepts(annotation: str) -> Callable[[_Read], _Read]:
    """What a Python caller may pass, as `help` and editors show it."""

    def marked(read: _Read) -> _Read:
        vars(read)["accepts"] = annotation
        return read

    return marked


def _literal(*options: str) -> str:
    return f"Literal[{', '.join(map(repr, options))}]"


_LEARNER = f"{_literal('auto', 'glm', 'boost')} | BaseEstimator"


def _shown(value: Any) -> str:
    """The value for a message. It stays short even for YAML aliases that stand for billions of values."""
    short = reprlib.Repr()
    short.maxlevel, short.maxstring = 2, 60
    return short.repr(value)


def _wrong(expected: str, value: Any) -> ValueError:
    return ValueError(f"must be {expected}, not {_shown(value)}.")


@_accepts("str")
def text(value: Any) -> str:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, str) or not value:
        raise _wrong("text that is not empty", value)
    return value


@_accepts("str | PathLike[str]")
def path(value: Any) -> str:
    return text(value)


def _items(value: Any) -> list[Any]:
    if isinstance(value, set | frozenset):  # its order changes from one process to the next
        return sorted(value, key=str)
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


@_accepts("str | Iterable[str]")
def names(value: Any) -> tuple[str, ...]:
    items = _items(value)
    if not all(isinstance(item, str) and item for item in items):
        raise _wrong("a column name or a list of them", value)
    return tuple(dict.fromkeys(map(str, items)))


def choice(*options: str) -> Reader:
    @_accepts(_literal(*options))
    def read(value: Any) -> str:
        if not isinstance(value, str) or value not in options:
            hint = nearest(value, options) if isinstance(value, str) else ""
            raise ValueError(f"must be one of {', '.join(options)}, not {_shown(value)}. {hint}".strip())
        return value

    return read


def _as_number(value: Any) -> float:
    """NaN for what is not a number."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        return math.nan
    try:
        return float(Fraction(value) if isinstance(value, str) and "/" in value else value)  # as in 1/3
    except (ValueError, OverflowError, ZeroDivisionError):
        return math.nan


def whole(least: int, most: int = 2**63 - 1) -> Reader:
    @_accepts("int")
    def read(value: Any) -> int:
        number = _as_number(value)
        exact = number.is_integer() and str(value).isdigit()
        result = int(value) if exact else int(number) if number.is_integer() else least - 1
        if not least <= result <= most:
            span = f"of at least {least:,}" if most == 2**63 - 1 else f"from {least:,} to {most:,}"
            raise _wrong(f"a whole number {span}", value)
        return result

    return read


def between(low: float, high: float = math.inf) -> Reader:
    @_accepts("float")
    def read(value: Any) -> float:
        if not low < _as_number(value) < high:
            raise _wrong(
                f"a number above {low:g}" + (f" and below {high:g}" if high < math.inf else ""), value
            )
        return _as_number(value)

    return read


@_accepts("float | Iterable[float]")
def amounts(value: Any) -> tuple[float, ...]:
    """Distinct numbers, in rising order."""
    read = {_as_number(item) + 0.0 for item in _items(value.split(",") if isinstance(value, str) else value)}
    if not all(map(math.isfinite, read)) or len(read) > _MOST_AMOUNTS:
        raise _wrong(f"a number, or a list of at most {_MOST_AMOUNTS}", value)
    return tuple(sorted(read))


@_accepts("bool")
def switch(value: Any) -> bool:
    word = str(value).lower() if isinstance(value, str | int) else ""
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise _wrong("true or false", value)
    return word in ("true", "yes", "on", "1")


@_accepts("str | Mapping[str, str] | Iterable[str | tuple[str, str]]")
def derivations(value: Any) -> tuple[tuple[str, str], ...]:
    def split(item: Any) -> Any:
        return item.split("=", 1) if isinstance(item, str) else item

    pairs = list(value.items()) if isinstance(value, Mapping) else [split(item) for item in _items(value)]
    for pair in pairs:
        sound = isinstance(pair, list | tuple) and len(pair) == 2
        if not sound or not all(isinstance(part, str) and part.strip() for part in pair):
            raise _wrong("NAME=EXPRESSION, a list of those, or a mapping from names to expressions", value)
    return tuple((name.strip(), expression.strip()) for name, expression in pairs)


@_accepts("str | float | Mapping[str, str | float]")
def reference(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {text(name): _one_reference(each) for name, each in value.items()}
    return _one_reference(value)


def _one_reference(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") and not hasattr(value, "__len__") else value
    if not isinstance(value, str | numbers.Real):
        raise _wrong("one value, or a mapping from exposures to values", value)
    return value


@_accepts("float | str | Mapping[Any, float]")
def propensity(value: Any) -> float | str | dict[str, float]:
    if isinstance(value, str) and "=" in value and "," in value:
        listed = _numbers_by_name(value)
        value = listed if all(0 < _as_number(each) < 1 for each in listed.values()) else value
    if isinstance(value, Mapping):
        shares = {_label(level): between(0, 1)(share) for level, share in value.items()}
        if abs(sum(shares.values()) - 1) > 0.011:  # thirds may be written as 0.33
            raise _wrong("shares that add up to 1, one for each level", value)
        return shares
    is_column = isinstance(value, str) and math.isnan(_as_number(value))
    return text(value) if is_column else between(0, 1)(value)


@_accepts("str | Estimand | Iterable[str | Estimand]")
def estimands(value: Any) -> tuple[str | Estimand, ...]:
    read = [item if isinstance(item, Estimand) else _built_in(item) for item in _items(value)]
    read = list(dict.fromkeys(read))
    if len({item if isinstance(item, str) else item.name for item in read}) < len(read):
        raise ValueError("needs a name of its own for each Estimand, unlike the others that are asked for.")
    return tuple(read)


def _built_in(name: Any) -> str:
    """Estimands with like names are different quantities, so only a slip in spelling gets a guess."""
    if isinstance(name, str) and name not in BUILT_IN:
        word = re.sub(r"[\s-]+", "_", name.strip().lower())
        meant = difflib.get_close_matches(word, BUILT_IN, 1, 0.88) or [
            each for each in BUILT_IN if word in each.split("_")
        ]
        hint = f" Did you mean {' or '.join(map(repr, meant))}?" if meant else ""
        hint = f" For that, set `{_BY_SETTING[word]}`." if word in _BY_SETTING else hint
        raise ValueError(f"must be one of {', '.join(BUILT_IN)}, not {_shown(name)}.{hint}")
    return str(choice(*BUILT_IN)(name))


@_accepts("str | Mapping[Any, float]")
def design(value: Any) -> str | dict[str, float]:
    if isinstance(value, str) and "=" in value:
        value = _numbers_by_name(value)
    if not isinstance(value, Mapping):
        return str(choice("optimal", "uniform", "reuse")(value))
    if not value or not all(0 < _as_number(h) < math.inf for h in value.values()):
        raise _wrong("a positive h for each stratum", value)
    return {_label(stratum): _as_number(h) for stratum, h in value.items()}


def by_name(read_one: Reader, accepts: str, *, bare: bool = True) -> Reader:
    """A mapping from names to values, written `a=1,b=2` in text. With `bare`, also one value for all."""

    @_accepts(accepts)
    def read(value: Any) -> Any:
        items = _items(value)
        if all(isinstance(item, str) for item in items):
            listed = ",".join(items)
            value = dict(_NAMED.findall(listed)) if "=" in listed.partition(",")[0] else listed
        if isinstance(value, Mapping):
            return {_label(name): read_one(each) for name, each in value.items()}
        if not bare and items:
            raise _wrong("NAME=VALUE, or a mapping", value)
        return read_one(value) if items else None

    return read


def shares(value: Any) -> tuple[float, ...]:
    read = amounts(value)
    if not all(0 < each < 1 for each in read):
        raise _wrong("numbers above 0 and below 1, such as 0.9 for the 90th percentile", value)
    return read


def finite(value: Any) -> float:
    if not math.isfinite(_as_number(value)):
        raise _wrong("a number", value)
    return _as_number(value)


@_accepts("str | date")
def moment(value: Any) -> str:
    """A date or a time, as ISO text."""
    try:
        return (
            (value if isinstance(value, date) else datetime.fromisoformat(value.replace("Z", "+00:00")))
            .isoformat()
            .removesuffix("T00:00:00")
        )
    except (AttributeError, ValueError):
        raise _wrong("a date or a time, such as 2024-01-31 or 2024-01-31T06:00:00+00:00", value) from None


def _numbers_by_name(listed: str) -> dict[str, str]:
    """A stratum of several columns has commas in its name, as in `north, 1=4.4,south, 1=0.6`."""
    pairs, waiting = {}, []
    for item in listed.split(","):
        name, equals, h = item.rpartition("=")
        waiting.append((name if equals else item).strip())
        if equals:
            pairs[", ".join(waiting)], waiting = h, []
    return pairs | dict.fromkeys(waiting, "")


def _label(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_label, key))
    if isinstance(key, float) and key.is_integer():
        return str(int(key))
    return "(missing)" if key is None else str(key).lower() if isinstance(key, bool) else str(key).strip()


@_accepts(f"{_LEARNER} | Mapping[str, str | BaseEstimator]")
def learner(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {choice(*MODELS)(model): _one_learner(each) for model, each in value.items()}
    return _one_learner(value)


def _one_learner(value: Any) -> Any:
    if not (hasattr(value, "fit") and hasattr(value, "get_params")) or isinstance(value, type):
        return choice("auto", "glm", "boost")(value)
    from survtmle_spark.learners.adapters import weight_keyword

    weight_keyword(value)
    return value
