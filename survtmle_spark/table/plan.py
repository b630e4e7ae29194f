"""The columns that a job uses, and how an engine is to read each one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.table.labels import MISSING_WORDS
from survtmle_spark.table.panel import Panel

# A schema gives each column one of these kinds, or else the name of a type that cannot be used.
KINDS = ("integer", "float", "boolean", "date", "timestamp", "duration", "text")
NUMERIC_KINDS = ("integer", "float")
UNITS_PER_DAY = {"date": 1, "timestamp": 86_400}  # Engines give a time as a number of these since 1970.
Schema = Sequence[tuple[str, str]]

OCTAVE_OF_ONE = 2000  # keeps the key's sign free for the value's sign
BAD_WEIGHT = 1  # the key of a weight that must be refused. No octave has it
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Selection:
    """The user's new columns and condition, in Spark SQL. A source applies them as it opens its table."""

    derive: tuple[tuple[str, str], ...] = ()
    where: str | None = None


@dataclass(frozen=True)
class Measure:
    """An exposure, an outcome, or the table's own weight."""

    name: str
    role: str  # exposure, outcome, auxiliary (a denominator or an event's code), frequency or survey_weight
    is_text: bool
    reference: float = 0.0
    reference_word: str | None = None  # of a text exposure, if the user named one
    setting: str = ""  # that names it, if its role does not: `instrument`, `per` or `event`

    @property
    def called(self) -> str:
        """What a message calls it."""
        return {"per": "denominator"}.get(self.setting, self.setting or self.role)

    @property
    def missing_words(self) -> tuple[str, ...]:
        return tuple(word for word in MISSING_WORDS if word != self.reference_word)

    @property
    def is_weight(self) -> bool:
        """Any other infinite number counts as missing. An infinite weight is kept, to be refused."""
        return self.role in ("frequency", "survey_weight")


@dataclass(frozen=True)
class Plan:
    kinds: Mapping[str, str]
    seed: int
    most_cells: int
    measures: tuple[Measure, ...] = ()
    covariates: tuple[str, ...] = ()  # as the user listed them
    by: str | None = None  # the column of subgroups
    numbers: tuple[str, ...] = ()  # numeric covariates
    labels: tuple[str, ...] = ()  # categorical covariates, with `by`
    strata: tuple[str, ...] = ()  # the user's, then `by`
    id: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()
    multiway: bool = False  # rows are dependent if they share any one of the `cluster` columns
    propensity: str | None = None
    required: tuple[str, ...] = ()  # a row that misses one of these is excluded
    tallied: tuple[str, ...] = ()  # missing values are counted in these
    keyed: tuple[str, ...] = ()  # the measures that are part of a cell's key. A weight always is
    crossed: tuple[str, ...] = ()  # those of them whose arms always define strata
    in_octaves: tuple[str, ...] = ()  # those that may be cut into bands
    to_band: tuple[str, ...] = ()  # numeric strata that are cut into bands if they have many values
    as_levels: tuple[str, ...] = ()  # numeric exposures whose values are codes. They are among the strata
    keep_all: bool = False  # bring every column of the drawn rows, as it is
    keep_ids: bool = False  # or else only their `id`, also as `Drawn.whole_rows`
    cuts: Mapping[str, Sequence[float]] = field(default_factory=dict)  # of the strata that are cut
    panel: Panel | None = None  # if the rows are the units of one

    @property
    def width(self) -> int:
        used = len(self.measures) + len(self.numbers) + len(self.labels) + bool(self.cluster) + 2
        return used + len(self.margins) + (len(self.kinds) if self.keep_all else 0)

    @property
    def weight(self) -> Measure | None:
        return next((each for each in self.measures if each.is_weight), None)

    @property
    def margins(self) -> list[tuple[str, ...]]:
        """Coarser clusters: by each of several `cluster` columns, and if multiway by every proper subset."""
        sizes = range(1, len(self.cluster))[: None if self.multiway else 1]
        return [names for size in sizes for names in combinations(self.cluster, size)]

    @property
    def numeric_measures(self) -> list[Measure]:
        return [each for each in self.measures if not each.is_text]

    @property
    def numeric(self) -> list[str]:
        """Every column that is read as a number."""
        measures = [each.name for each in self.numeric_measures]
        return list(dict.fromkeys([*self.numbers, *measures, *filter(None, [self.propensity])]))

    @property
    def used(self) -> list[str]:
        """The columns of `Drawn.frame`."""
        return list(dict.fromkeys([*self.numeric, *self.labels, *(each.name for each in self.measures)]))

    @property
    def worded(self) -> list[str]:
        """The text exposures."""
        return [each.name for each in self.measures if each.is_text and each.role == "exposure"]

    @property
    def keyed_measures(self) -> list[Measure]:
        return [each for each in self.measures if each.name in self.keyed]

    def measure_key(self, measure: Measure, values: Values, ops: Ops) -> Values:
        """0 at the reference. Off it 1, or the signed power of two that bounds the distance."""
        distance = values - measure.reference
        if measure.is_weight:
            return _weight_key(values, measure.role == "frequency", ops)
        if measure.name not in self.in_octaves:
            return ops.where(distance == 0, 0.0, ops.where(ops.is_missing(values), values, 1.0))
        octave = _octave(distance, ops)
        off = ops.where(ops.is_missing(values), values, ops.where(distance > 0, octave, -octave))
        # One test for both 0 and 1, so that the processor never has to guess a binary exposure's branch.
        return ops.where(distance * (distance - 1) == 0, distance * OCTAVE_OF_ONE, off)

    def band(self, name: str, values: Values, ops: Ops) -> Values:
        above = sum((ops.where(values > cut, 1.0, 0.0) for cut in self.cuts[name]), 0.0)
        return ops.where(ops.is_missing(values), values, above)


def _octave(values: Values, ops: Ops) -> Values:
    return ops.call("ceil", ops.call("log2", ops.call("abs", values)) - 1e-9) + OCTAVE_OF_ONE


def _weight_key(weights: Values, whole: bool, ops: Ops) -> Values:
    # A count that came out of arithmetic, such as 3.0000000000000004, is the whole number beside it.
    value = ops.call("ceil", weights - _ROUNDING) if whole else weights
    key = ops.where(value == 0, 0.0, _octave(value, ops))
    if whole:
        key = ops.where(value <= weights + _ROUNDING, key, BAD_WEIGHT)
    key = ops.where((value >= 0) & (weights < (2.0**53 if whole else float("inf"))), key, BAD_WEIGHT)
    return ops.where(ops.is_missing(weights), weights, key)
