"""What a warning is made of. Each kind is defined beside the check that gives it."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class RunWarning(NamedTuple):
    code: str
    finding: str
    cures: tuple[str, ...]

    @property
    def text(self) -> str:
        return " ".join([self.finding, *self.cures]).strip()


@dataclass(frozen=True)
class WarningKind:
    code: str  # It is stored with the results and users test for it, so it never changes.
    cause: str  # When it is given, for docs/warnings.md.
    finding: str  # What this run found, with the facts in braces.
    cure: str | tuple[str, ...]  # It follows the finding. Advice that suits only some runs stands apart.

    def __call__(self, **facts: Any) -> RunWarning:
        cures = (self.cure,) if isinstance(self.cure, str) else self.cure
        return RunWarning(self.code, self.finding.format(**facts), cures)
