"""Spark's functions of text, with Java's regular expressions rewritten for DuckDB."""

import re

from survtmle_spark.engines.sql.casts import cast
from survtmle_spark.engines.sql.pieces import Functions, Piece, UntranslatableError, number, piece, string

_START = "CASE WHEN #1 > 0 THEN #1 - 1 WHEN #1 < 0 THEN length(#0) + #1 WHEN #1 = 0 THEN 0 END"
_LOWER = r"lower(regexp_replace(replace(#0, 'İ', 'i̇'), '(\pL)Σ(\PL|$)', '\1ς\2', 'g'))"
_ANY_NULL = "CASE WHEN #0 IS NOT NULL AND #1 IS NOT NULL AND #2 IS NOT NULL THEN"
_LINE_END = r"\n\r\x{85}\x{2028}\x{2029}"
_SPACE = r"\t\n\x0B\f\r "
_PART = re.compile(r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|.", re.DOTALL)


def concat(first: Piece, *others: Piece) -> Piece:
    return Piece(f"({' || '.join(cast(each, 'string').sql for each in (first, *others))})", "string")


def like(operator: str, value: Piece, pattern: Piece, escape: Piece) -> Piece:
    plain = pattern.literal is not None and escape.text not in pattern.literal  # which DuckDB runs faster
    template = f"#0 {operator} #1" + ("" if plain else " ESCAPE #2")
    return piece("boolean", template, cast(value, "string"), cast(pattern, "string"), escape)


def matches(value: Piece, pattern: Piece) -> Piece:
    return piece(
        "boolean", "regexp_matches(#0, #1)", cast(value, "string"), _regex(pattern, only_tested=True)
    )


def _concat_ws(separator: Piece, first: Piece, *others: Piece) -> Piece:
    parts = (cast(each, "string").sql for each in (separator, first, *others))
    return Piece(f"concat_ws({', '.join(parts)})", "string")


def _regexp_replace(value: Piece, pattern: Piece, by: Piece) -> Piece:
    if by.text and _can_match_nothing(pattern):
        raise UntranslatableError(f"the pattern {pattern.text!r} can match no text at all (try + for *)")
    arguments = cast(value, "string"), _regex(pattern), _replacement(by)
    return piece("string", "regexp_replace(#0, #1, #2, 'g')", *arguments)


def _regexp_extract(value: Piece, pattern: Piece, group: Piece | None = None) -> Piece:
    arguments = cast(value, "string"), _regex(pattern), group or number("1")
    return piece("string", "regexp_extract(#0, #1, #2)", *arguments)


def _split(value: Piece, pattern: Piece) -> Piece:
    if _can_match_nothing(pattern):
        raise UntranslatableError(f"the pattern {pattern.text!r} can match no text at all")
    return piece("string[]", "string_split_regex(#0, #1)", cast(value, "string"), _regex(pattern))


def _regex(pattern: Piece, *, only_tested: bool = False) -> Piece:
    """Rewrites or refuses the parts that DuckDB's RE2 would accept but read differently from Java."""
    parts = {".": f"[^{_LINE_END}]", r"\s": f"[{_SPACE}]", r"\S": f"[^{_SPACE}]"}
    if re.search(r"\(\?[a-z]*[sm]", pattern.text):
        del parts["."]
    elif only_tested:  # Java's `$` also matches before a last line end
        parts["$"] = rf"(?:\r\n|[{_LINE_END}])?$"
    found = _PART.findall(pattern.text)
    for part in found:
        if part in (r"\v", r"\C") or (part[0] == "[" and re.search(r"&&|\[", re.sub(r"\\.", "", part[1:]))):
            raise UntranslatableError(f"{part} in a regular expression has no translation")
    return string("".join(_in_class(part) if part[0] == "[" else parts.get(part, part) for part in found))


def _in_class(part: str) -> str:
    return re.sub(r"\\.", lambda found: r"\x0B\s" if found[0] == r"\s" else found[0], part)


def _can_match_nothing(pattern: Piece) -> bool:
    """Whether it can match the empty text mid-string, where Java finds more matches than RE2 does."""
    try:
        return bool(re.compile(pattern.text).match("\0\0", 1))
    except re.error:
        return False


def _replacement(text: Piece) -> Piece:
    """Translates the replacement text of `regexp_replace`, in which Java writes a group as $1."""

    def translated(found: re.Match[str]) -> str:
        if found[0] in ("$", "\\"):
            raise UntranslatableError(f"the replacement {text.text!r} has no translation")
        return "\\" + found[2] if found[2] else found[1].replace("\\", "\\\\")

    return string(re.sub(r"\\(.)|\$(\d)|[$\\]", translated, text.text))


FUNCTIONS: Functions = {
    "lower|lcase(string) string": f"CASE WHEN strlen(#0) = length(#0) THEN lower(#0) ELSE {_LOWER} END",
    "upper|ucase(string) string": "upper(replace(#0, 'ß', 'SS'))",
    "length|len|char_length|character_length(string) int": "length(#0)",
    "trim|btrim(string) string": "trim(#0, ' ')",
    "ltrim|rtrim(string) string": "#name(#0, ' ')",
    "btrim(string, string) string": "trim(#0, #1)",
    "substr|substring(string, bigint) string": f"substr(#0, greatest({_START}, 0) + 1 + 0 * #1)",
    "substr|substring(string, bigint, bigint) string": (
        f"{_ANY_NULL} substr(left(#0, greatest(({_START}) + #2, 0)), greatest({_START}, 0) + 1) END"
    ),
    "left|right(string, bigint) string": "#name(#0, CASE WHEN #1 < 0 THEN 0 ELSE #1 END)",
    "lpad|rpad(string, int) string": "#name(#0, #1, ' ')",
    "lpad|rpad(string, int, string) string": "if(#2 = '', left(#0, if(#1 < 0, 0, #1)), #name(#0, #1, #2))",
    "repeat(string, bigint) string": "repeat(#0, #1)",
    "replace(string, string) string": "replace(#0, #1, '')",
    "replace|translate(string, string, string) string": "#name(#0, #1, #2)",
    "contains(string, string) boolean": "contains(#0, #1)",
    "startswith(string, string) boolean": "starts_with(#0, #1)",
    "endswith(string, string) boolean": "ends_with(#0, #1)",
    "instr(string, string) int": "instr(#0, #1)",
    "locate|position(string, string) int": "instr(#1, #0)",
    "split_part(string, string, bigint) string": (
        f"{_ANY_NULL} if(#1 = '', if(abs(#2) = 1, #0, ''), split_part(#0, #1, #2)) END"
    ),
    "substring_index(string, string, bigint) string": f"""{_ANY_NULL} CASE WHEN #1 = '' OR #2 = 0 THEN ''
        WHEN #2 > 0 THEN array_to_string(string_split(#0, #1)[:#2], #1)
        ELSE array_to_string(string_split(#0, #1)[greatest(len(string_split(#0, #1)) + #2, 0) + 1:], #1)
        END END""",
    "md5(string) string": "md5(#0)",
    "concat": concat,
    "concat_ws": _concat_ws,
    "regexp_like": matches,
    "regexp_replace": _regexp_replace,
    "regexp_extract": _regexp_extract,
    "split": _split,
}
