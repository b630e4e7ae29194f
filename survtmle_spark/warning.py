"""What a warning is made of. Each kind is defined beside the check that gives it."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class RunWarning(NamedTuple):
    code: str
    text: str


@dataclass(frozen=True)
class WarningKind:
    code: str  # It is stored with the results and users test for it, so it never changes.
    cause: str  # When it is given, for docs/warnings.md.
    finding: str  # What this run found, with the facts in braces.
    cure: str  # It follows the finding.

    def __call__(self, **facts: Any) -> RunWarning:
        return RunWarning(self.code, f"{self.finding.format(**facts)} {self.cure}".strip())
