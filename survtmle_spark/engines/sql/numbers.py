"""Spark's functions of numbers. Outside their domain they give null or NaN, where DuckDB's raise an error."""

from functools import partial

from survtmle_spark.engines.sql.casts import alike, cast, rounded
from survtmle_spark.engines.sql.operators import arithmetic, numeric
from survtmle_spark.engines.sql.pieces import Functions, Piece, number, piece
from survtmle_spark.engines.sql.types import FLOATS, INTEGER_DIGITS, decimal, digits_of, is_decimal

_NAN = "CAST('nan' AS double)"


def signed(function: str, value: Piece) -> Piece:
    value = numeric(value)
    value = cast(value, "bigint") if value.type in INTEGER_DIGITS else value
    return piece(value.type, f"{function}(#0)", value)


def whole_quotient(left: Piece, right: Piece) -> Piece:
    left, right = alike(numeric(left), numeric(right))
    if left.type in INTEGER_DIGITS:
        return piece("bigint", "#0 // nullif(#1, 0)", cast(left, "bigint"), right)
    multiple = cast(arithmetic("-", left, arithmetic("%", left, right)), "double")
    return piece("bigint", "TRY_CAST(#0 AS bigint)", arithmetic("/", multiple, right))


def _to_whole(function: str, value: Piece) -> Piece:
    value = numeric(value)
    if value.type in FLOATS:  # As in Java, NaN gives 0 and a value out of range gives the nearest bigint.
        ends = f"CASE WHEN isnan(#0) THEN 0 WHEN #0 > 0 THEN {2**63 - 1} WHEN #0 < 0 THEN {-(2**63)} END"
        return piece("bigint", f"coalesce(TRY_CAST({function}(#0) AS bigint), CAST({ends} AS bigint))", value)
    if is_decimal(value.type):
        digits, scale = digits_of(value.type)
        type = decimal(digits - scale + 1, 0)
        return piece(type, f"CAST({function}(#0) AS {type})", value)
    return cast(value, "bigint")


def _round(to_even: bool, value: Piece, scale: Piece | None = None) -> Piece:
    value, places = numeric(value), int(cast(scale or number("0"), "int").text)
    if value.type in INTEGER_DIGITS and places >= 0:
        return value
    type = "bigint" if value.type in INTEGER_DIGITS else value.type
    if is_decimal(type):
        digits, after = digits_of(type)
        kept = max(min(places, after), 0)
        type = decimal(max(digits - after + 1 + kept, 1 - places), kept)
    if value.type in FLOATS or to_even:
        return cast(rounded(cast(value, "double"), places, to_even=to_even), type)
    exact = cast(value, "bigint") if type == "bigint" else value
    return piece(type, f"CAST(round(#0, {places}) AS {type})", exact)


def _pmod(left: Piece, right: Piece) -> Piece:
    rest = arithmetic("%", left, right)
    lifted = cast(arithmetic("%", arithmetic("+", rest, right), right), rest.type)
    return piece(rest.type, "CASE WHEN #0 < 0 THEN #1 ELSE #0 END", rest, lifted)


FUNCTIONS: Functions = {
    "exp|cbrt|atan|tanh|degrees|radians(double) double": "#name(#0)",
    "sin|cos|tan(double) double": f"CASE WHEN isinf(#0) THEN {_NAN} ELSE #name(#0) END",
    "asin|acos(double) double": f"CASE WHEN abs(#0) > 1 THEN {_NAN} ELSE #name(#0) END",
    "atan2(double, double) double": "atan2(#0 + 0, #1 + 0)",
    "sqrt(double) double": f"CASE WHEN #0 < 0 THEN {_NAN} ELSE sqrt(#0) END",
    "ln|log(double) double": "CASE WHEN #0 > 0 THEN ln(#0) END",
    "log10|log2(double) double": "CASE WHEN #0 > 0 THEN #name(#0) END",
    "log(double, double) double": "CASE WHEN #0 > 0 AND #1 > 0 THEN ln(#1) / ln(#0) END",
    "log1p(double) double": "CASE WHEN abs(#0) < 1e-5 THEN #0 - #0 * #0 / 2 WHEN #0 > -1 THEN ln(1 + #0) END",
    "expm1(double) double": "CASE WHEN abs(#0) < 1e-5 THEN #0 + #0 * #0 / 2 ELSE exp(#0) - 1 END",
    "pow|power(double, double) double": "pow(#0, #1)",
    "sign|signum(double) double": "CASE WHEN isnan(#0) THEN #0 ELSE sign(#0) END",
    "pi() double": "pi()",
    "e() double": "exp(1)",
    "isnan(double) boolean": "coalesce(isnan(#0), false)",
    "nanvl(double, double) double": "CASE WHEN isnan(#0) THEN #1 ELSE #0 END",
    "width_bucket(double, double, double, bigint) bigint": """CASE
        WHEN #3 <= 0 OR #1 = #2 OR isnan(#0) OR NOT isfinite(#1 + #2) OR #0 + #1 + #2 + #3 IS NULL THEN NULL
        WHEN if(#1 < #2, #0 < #1, #0 > #1) THEN 0 WHEN if(#1 < #2, #0 >= #2, #0 <= #2) THEN #3 + 1
        ELSE trunc(#3 * (#0 - #1) / (#2 - #1)) + 1 END""",
    "abs": partial(signed, "abs"),
    "negative": partial(signed, "-"),
    "floor": partial(_to_whole, "floor"),
    "ceil|ceiling": partial(_to_whole, "ceil"),
    "round": partial(_round, False),
    "bround": partial(_round, True),
    "mod": partial(arithmetic, "%"),
    "pmod": _pmod,
    "try_divide": partial(arithmetic, "/"),
}
