"""Values as text. Every engine hands its values here, so a category has one label everywhere."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array

MISSING_LABEL = "(missing)"
MISSING_WORDS = ("", "na", "n/a", "null", "nan")
NO_WORDS = ("0", "0.0", "false", "no", "f", "n")
YES_WORDS = ("1", "1.0", "true", "yes", "t", "y")
_NUMBER = re.compile(r"((?:(?<!\w)-)?(?:[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?|\binf\b))")
PADDING = " \t\r\n\u00a0"


def number_label(value: float) -> str:
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e15 else repr(float(value))


def word_of(value: Any) -> str:
    """A value as text exposures and outcomes are compared: trimmed, in lower case."""
    return str(value).strip(PADDING).lower()


def level_named(value: Any, levels: Collection[str]) -> str:
    """The word of the level that a setting names. True and False name the 1 and 0 of a boolean column."""
    word = word_of(value)
    return word if word in levels else {"true": "1", "false": "0"}.get(word, word)


def usual_spellings(written: pd.Categorical) -> dict[str, str]:
    """For each word, the way in which these rows most often write it."""
    counts = written.value_counts()
    ranked = sorted(counts[counts > 0].items(), key=lambda each: (each[1], each[0]))
    return {word_of(text): str(text).strip(PADDING) for text, _ in ranked}


def label_of(value: Any, kind: str) -> str:
    """A timestamp comes as seconds since 1970."""
    if kind == "timestamp":
        return str(np.datetime_as_string(np.datetime64(round(value * 1e6), "us"), unit="auto"))
    if kind == "float":
        return number_label(value)
    return word_of(value) if kind == "boolean" else str(value)


def seconds_of(label: str) -> float:
    """The timestamp that has this label."""
    return int(np.datetime64(label, "us").astype(np.int64)) / 1e6


def categorical(codes: Array, labels: Iterable[str | None]) -> pd.Categorical:
    """From each row's index into `labels`, which may repeat. −1 and None are missing."""
    merged, distinct = pd.factorize(np.array([*labels, None], dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(distinct, dtype=object))


def natural_order(label: str) -> list[float | str]:
    """A key under which month 2 comes before month 10, and the band (64 .. 128] before (128 .. 256]."""
    parts = _NUMBER.split(label.replace("(", ""))
    return [float(part) if at % 2 else part for at, part in enumerate(parts)]
