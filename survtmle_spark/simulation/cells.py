"""What the study runs. A cell is one law under one set of settings, repeated on fresh tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from survtmle_spark.errors import SettingsError, listing
from survtmle_spark.simulation.published import SIZES
from survtmle_spark.simulation.shape_laws import SHAPE_LAWS
from survtmle_spark.values import ESTIMAND_NAMES

PAPER_ROWS = 10**7
_HARD_LAWS = ("nonlinear", "rare_outcome", "heavy_tails", "poor_overlap")


@dataclass(frozen=True)
class Cell:
    study: str
    law: str
    rows: int  # N
    repetitions: int
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str:
        """Names the cell in the saved progress, and seeds it."""
        return " ".join(
            [self.study, self.law, str(self.rows), *(f"{k}={v}" for k, v in self.settings.items())]
        )


def all_cells() -> Iterator[Cell]:
    for method, (small, large) in (("default", (200, 50)), ("paper", (1_000, 200))):
        for law in "123":
            for design in ("optimal", "uniform"):
                for n in SIZES:
                    settings = {"method": method, "design": design, "n": n}
                    yield Cell(method, law, PAPER_ROWS, small if n <= 10_000 else large, settings)
    for law in _HARD_LAWS:
        for n in (1_000, 5_000):
            yield Cell("binary", law, 200_000, 200, {"n": n})
    for law in SHAPE_LAWS:
        yield Cell("shapes", law, 10_000, 50, {"n": 10_000})
    estimands = [name for name in ESTIMAND_NAMES if name != "npvi"]
    yield Cell("estimands", "common_outcome", 200_000, 400, {"n": 5_000, "estimand": estimands, "by": "G"})
    for law, rows, half_width in (("3", PAPER_ROWS, 0.25), ("nonlinear", 200_000, 0.1)):
        yield Cell("half_width", law, rows, 100, {"half_width": half_width})
    for law in (*"123", *_HARD_LAWS):
        for ratio, repetitions in ((10, 100), (100, 60), (1_000, 15)):
            yield Cell("whole_table", law, 2_000 * ratio, repetitions, {"n": 2_000, "whole_table": True})
    glm = {"n": 2_000, "whole_table": True, "learner": "glm"}
    yield Cell("whole_table", "nonlinear", 200_000, 60, glm)


def choose_cells(
    studies: Sequence[str] | None,
    laws: Sequence[str] | None,
    sizes: Sequence[int] | None,
    repetitions: int | None,
) -> list[Cell]:
    cells = list(all_cells())
    for flag, wanted, read in (
        ("--study", studies, lambda cell: cell.study),
        ("--law", laws, lambda cell: cell.law),
        ("--n", sizes, lambda cell: cell.settings.get("n")),
    ):
        known = dict.fromkeys(read(cell) for cell in cells if read(cell))
        if unknown := [each for each in wanted or () if each not in known]:
            raise SettingsError(f"{flag} has no {listing(unknown)} here. Choose from {listing(known)}.")
        cells = [cell for cell in cells if not wanted or read(cell) in wanted]
    return [replace(cell, repetitions=repetitions or cell.repetitions) for cell in cells]
