"""A page's examples and what they print. To bring the observational guide's up to date:

    python -m tests.end_to_end.printed

A `text` block straight after a `python` block is its output. If words follow `text`, the block shows only
the lines that start with one of them, each with its indented lines.
"""

import contextlib
import io
import os
import re
import tempfile
from pathlib import Path

import lightgbm  # noqa: F401  Only the threads of a library that is already loaded can be limited.
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_limits

TUTORIAL = Path(__file__).resolve().parents[2] / "docs" / "observational.md"
_EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text([^\n]*)\n(.*?)^```\n)?", re.M | re.S)
_NUMBER = re.compile(r"(?<![\w.])(-?\d+\.\d+|\d+(?=%))")
_RUN_ID = re.compile(r"\d{8}T\d{6}-[0-9a-f]{8}")


def with_real_output(page):
    """Runs the examples, in the current folder."""
    names = {}

    def run(example):
        code, starts, shown = example.groups()
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, "example", "exec"), names)
        if shown is None:
            assert not output.getvalue(), f"The page does not show what this prints:\n{code}"
            return example[0]
        entries = re.findall(r".*\n(?: .*\n)*", re.sub(r" +\n", "\n", output.getvalue()))
        kept = "".join(each for each in entries if each.startswith(tuple(starts.split()) or ""))
        return f"```python\n{code}```\n\n```text{starts}\n{kept}```\n"

    with threadpool_limits(1):  # the order of a sum moves the last digits
        return _EXAMPLE.sub(run, page)


def but_for_last_digits(page, real):
    """`real`, with the page's own run ids, and its own numbers where only a last digit is off."""
    ids, numbers = iter(_RUN_ID.findall(page)), iter(_NUMBER.findall(page))

    def near(found):
        shown = next(numbers, found[0])
        unit = 10.0 ** -len(shown.partition(".")[2])
        return shown if abs(float(shown) - float(found[0])) < 2.5 * unit else found[0]

    return _NUMBER.sub(near, _RUN_ID.sub(lambda found: next(ids, found[0]), real))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        TUTORIAL.write_text(with_real_output(TUTORIAL.read_text(encoding="utf-8")), encoding="utf-8")
