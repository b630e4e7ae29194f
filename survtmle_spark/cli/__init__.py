"""The `survtmle` command. Heavy libraries load only once the settings are known to be sound."""

import logging
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from survtmle_spark.cli.parser import build_parser, parse
from survtmle_spark.errors import SurvtmleError
from survtmle_spark.redact import redact

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> None:
    """Run a command. On success it returns, since a Databricks wheel task fails on even SystemExit(0)."""
    try:
        arguments = parse(build_parser(), sys.argv[1:] if argv is None else argv)
        with _progress_on_stderr():
            arguments.command(arguments)
    except SurvtmleError as error:
        print(f"survtmle: {redact(str(error))}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    except Exception:
        print(redact(traceback.format_exc()), file=sys.stderr)
        raise SystemExit(1) from None


@contextmanager
def _progress_on_stderr() -> Iterator[None]:
    log, handler = logging.getLogger("survtmle_spark"), logging.StreamHandler(sys.stderr)
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
