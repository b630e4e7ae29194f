"""Comparisons of text with other types, and what both engines must say about each."""

from datetime import date, datetime

import pyarrow as pa

TABLE = pa.table(
    {
        "called_n": [1, 2, None],
        "flag": [True, False, None],
        "d": [date(2024, 1, 31)] * 3,
        "t": [datetime(2024, 1, 31, 9)] * 3,
        "word": ["north", "south", "NA"],
        "price": ["950", "1,200", None],
        "numeral": ["1.5", "n/a", ""],
    }
)
DERIVE = (("n", "called_n + 0"),)
REFUSED = {
    "n = 'College'": "n is compared with 'College', which is not a number",
    "if('College' != abs(called_n), 1, 0) = 1": "abs.called_n. is compared with 'College'",
    "n in ('1', 'two')": "'two'",
    "n between 0 and '1,5'": "'1,5'",
    "case n when 'College' then true end": "'College'",
    "n <=> lower('A')": "'a'",
    "flag = 'maybe'": "not true or false",
    "d >= '31/01/2024'": "not a date",
    "d < '2024-02-30'": "not a date",
    "t > '08:30'": "not a timestamp",
    "word > 3": "3 is compared with word, text such as 'north', 'south', which is not a number",
    "word < d": "not a date",
}
WARNED_OF = ["price > 1000", "n is null or n = ''", "nullif(n, 'Refused') > 0"]
SOUND = [
    "n = '1' or n > ' 1e3 ' or flag = 'yes' or d > '2024-01' or t > '2024-01-31T08:00:00Z' or word = 'north'",
    "numeral > 1 and try_cast(price as int) > 1000",
    "price != '1,200' and price > 900",
    "nullif(n, 'NA') > 0 and if(n = '' or n = 'NULL', null, n) > 0",
    "case when n = '.' then null else n end > 0",
]
