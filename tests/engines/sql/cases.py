"""A seeded table with a column of each type, and the expressions that are compared with Spark over it."""

import datetime
import decimal
import itertools
import random
import re

import numpy as np
import pyarrow as pa

ZONE = "America/New_York"
ROWS = 400
NAN, INF = float("nan"), float("inf")


def table(seed=0):
    rng = random.Random(seed)

    def column(type, make, *edges):
        """About a tenth null, and each edge several times, so that edges meet one another."""
        values = [*edges * 3, *[None] * (ROWS // 10)]
        values += [make() for _ in range(ROWS - len(values))]
        rng.shuffle(values)
        return pa.array(values, type)

    def whole(bound):
        return lambda: rng.randint(-bound, bound)

    def real():
        return round(rng.gauss(0, 10 ** rng.randint(-1, 4)), rng.choice([0, 1, 2, 3, 3, 15]))

    def exact(digits, scale):
        return lambda: decimal.Decimal(whole(10 ** rng.randint(1, digits) - 1)()).scaleb(-scale)

    def text(letters, longest):
        return lambda: "".join(rng.choices(letters, k=rng.randint(0, longest)))

    def day():
        first = datetime.date(rng.choice([1969, 1988, 2023, 2024, 2024]), rng.randint(1, 12), 1)
        return first + datetime.timedelta(rng.choice([-1, -1, -2, 0, 14, rng.randint(0, 27)]))

    def moment():
        micros = rng.choice([0, 3_600 * 10**6 * rng.randint(0, 23), rng.randrange(86_400 * 10**6)])
        return datetime.datetime.combine(day(), datetime.time()) + datetime.timedelta(microseconds=micros)

    def as_text(make, *formats):
        return lambda: format(make(), rng.choice(formats))

    # In UTC, around the two changes of New York's clocks in 2024.
    changes = [datetime.datetime(2024, *at, 30) for at in ((3, 9, 17), (3, 10, 6), (3, 10, 7), (11, 2, 17))]
    changes += [datetime.datetime(2024, 11, 3, hour, 30) for hour in (5, 6, 7)]
    numerals = (
        "3.7",
        " 12 ",
        "+5",
        "-0",
        "1e3",
        ".5",
        "5.",
        "1_000",
        "0x10",
        "1,5",
        "1d",
        "NaN",
        "-inf",
        "",
        "a",
    )
    days = (
        "2024",
        "2024-2",
        "2024-2-3",
        " 2024-02-29 ",
        "2023-02-29",
        "2024/01/02",
        "epoch",
        "",
        "2024-01-02T03",
    )
    days += ("2024-01-02 03:04", "2024-01-02T03:04:05Z", "2024-01-02 03:04:05+02:00", "2024-01-02 24:00:00")
    times = ("8:5", " 8:30 ", "T08", "8", "0830", "24:00", "08:60", "8:30 PM", "23:30:00-05:00", "08:30:00Z")
    zones = ("", "Z", " UTC", "+02:00", " -05:30", "+2:00", "+02", "+0200", " GMT", " GMT+2", " UTC-03:00")
    zones += (" EST", " PST", " CET", " Europe/Paris", " America/Argentina/Salta", " Foo/Bar")
    return pa.table(
        {
            "tiny": column(pa.int8(), whole(11), 0),
            "small": column(pa.int16(), whole(150), 0, 25, -15),
            "i": column(pa.int32(), whole(40_000), 0, 1, -1, 250),
            "big": column(pa.int64(), whole(10**12), 0, 2**53 + 1),
            "f": column(pa.float32(), real, 0.1, 2.5, 0.0, 1.005),
            "x": column(pa.float64(), real, 0.0, 0.1, 0.5, 2.5, -2.5, 1.005, 2.675, 1.0, -1.0, 1e-9),
            "wild": column(pa.float64(), real, NAN, INF, -INF, 0.0, 1e20, -1.5e-7, 1e7, 12345678.9),
            "m": column(
                pa.decimal128(9, 2), exact(7, 2), *map(decimal.Decimal, ("0", "2.5", "-0.5", "1.25"))
            ),
            "wide": column(pa.decimal128(38, 18), exact(22, 18)),
            "b": column(pa.bool_(), lambda: rng.random() < 0.5),
            "s": column(
                pa.string(), text("aab B,_%(1)2.é😀\t", 8), "", "a_b", "(3)", "ab\n", "a\rb", "ΟΔΟΣ", "İß"
            ),
            "p": column(pa.string(), text("ab,", 2)),
            "numeral": column(pa.string(), as_text(real, ".0f", ".2f", "g"), *numerals),
            "word": column(
                pa.string(), lambda: rng.choice(["true", "F", " yes", "N ", "1", "0", "2", "on", ""])
            ),
            "stamp": column(
                pa.string(), as_text(moment, "%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f"), *days
            ),
            "written": column(pa.string(), as_text(moment, "%d/%m/%Y %H:%M"), "", "a", "32/01/2024 00:00"),
            "d": column(pa.date32(), day),
            "e": column(pa.date32(), day),
            "t": column(pa.timestamp("us", "UTC"), moment, *changes).cast(pa.timestamp("us", ZONE)),
            "u": column(pa.timestamp("us", "UTC"), moment, *changes).cast(pa.timestamp("us", ZONE)),
            "clock": column(pa.timestamp("us"), moment),
            "hhmm": column(pa.string(), as_text(moment, "%H:%M")),
            "daytime": column(pa.string(), as_text(moment, "%H:%M", "%H:%M:%S", "T%H:%M:%S.%f"), *times),
            "zoned": column(pa.string(), lambda: f"{moment():%Y-%m-%dT%H:%M:%S}{rng.choice(zones)}"),
            "digits": column(pa.int64(), lambda: int(f"{day():%Y%m%d}"), 2024131, 240131, 20241301, 0),
            "row": np.arange(ROWS),
        }
    )


def _expanded(lines):
    """`«a|b»` stands for each of a and b in turn."""
    for line in lines.strip().splitlines():
        parts = re.split("[«»]", line.strip())
        options = [part.split("|") if at % 2 else [part] for at, part in enumerate(parts)]
        yield from ("".join(each) for each in itertools.product(*options))


# Spark 4 runs these on every row in its default mode.
STRICT = list(
    _expanded(r"""
    «tiny|i|big|f|x|m» «+|-|*» «small|f|wild|m|0.1»
    wide «+|-|*» «i|x|m|2»
    «i|big|f|x|m» «/|%» «7|-2.5|3.0|1e1»
    «i|big|m» div «7|-2»
    «-|abs|negative|floor|ceil|ceiling|sign|signum|round|bround»(«i|f|wild|m»)
    «round|bround»(«i|f|x|m», «1|2|-1»)
    «exp|expm1|ln|log|log10|log2|log1p|sqrt|cbrt|sin|cos|tan|asin|acos|atan|tanh|degrees|radians»(«tiny|wild»)
    «log|atan2|pow|power|try_divide|nanvl»(«tiny|wild», x)
    «mod|pmod»(«i|x|m», «7|-3|2.5»)
    «isnan|isnull|isnotnull»(«i|f|wild|null»)
    width_bucket(«i|wild», «0, 10|10, -5|x, 3», «4|tiny»)
    pi() * e() + 1L + 1.5D + 9223372036854775808
    «round(1.005, 2)|cast(2.5 as decimal)|try_cast('3.7' as int)|0.1 + 0.2 = 0.3|1 / 3.0»
    «i|big|f|x|wild|m» > «0.1|1|x|f|m|'3'»
    «f|x|wild|m» = «0.1|2.5|wild»
    big = «9007199254740992|'9007199254740993'»
    i <= small and x >= 0 or not b and i != 0 and tiny <> 1
    «s|i|b» <=> null
    tiny is «distinct|not distinct» from small
    «b|x = 0» is «true|not false|null|not null»
    «tiny|x|m» «in|not in» («1, 2.5|0, null|small, 3»)
    x «between|not between» 0 and i
    «s between p and 'b'|d between e and '2024-06-01'»
    s > p
    «1 - -tiny * 2 % 3|2 * i div 3 * 2|i / 2 / 4 - 1|not x > 0 and b|x > 0 = b|-tiny + +1|x::int|!b|i == 1»
    «if(x < 0, 0, x)|if(b, 1, 0) * 0.5|case when b then 1 else 0 end + 1|(x > 0) and null|X + `I`»
    «s = "a_b"|s = 'it''s'|'it''s'|tiny in ('1', '2')|s in ('a', null)»
    «cast(i as varchar(9))|b = 'true'|b > false»
    «cast(wide * 100 as int)|wide * wide|wide / 3|round(wide, 2)»
    «round(i / 7, 2)|round(m * 1.5 / 7, 3)|floor(x / 0.1)»
    «year('2024-02-03')|datediff(d, '2020-01-01') / 365.25|hour(d)»
    «length(i)|i like '1%'|d like '2024%'|abs('-2')»
    «split_part|substring_index»(s, '', 1)
    «split_part(s, p, 2)|position('a' in s)|~i|t < now()|t < current_timestamp()|u < current_timestamp»
    «lpad|rpad»(s, 5, p)
    i «&|^» small
    «coalesce|greatest|least|nvl|ifnull|nullif»(«i, tiny|wild, x|m, i|f, 0|s, p|d, e|t, d|x, null»)
    «if|nvl2»(b, «i, 0.5|s, null|d, t»)
    case when x > 1 then 'high' when x = 0 then s end
    case tiny when 1 then 1.5 when 2 then i else null end
    cast(«i|f|x|m|b» as «int|bigint|float|double|decimal|decimal(12, 1)|string|boolean»)
    cast(«wild|wide|d|t|clock» as string)
    cast(«d|t|clock» as «date|timestamp|timestamp_ntz») = t
    cast(«t|clock» as «date|timestamp_ntz»)
    cast(t as «long|double»)
    «tinyint|smallint|int|bigint|float|double|decimal|string|boolean»(tiny)
    «date|timestamp»(t)
    try_cast(«numeral|wild|big» as «tinyint|int|double|decimal(8, 1)»)
    try_cast(word as boolean)
    try_cast(stamp as «date|timestamp_ntz»)
    «lower|lcase|upper|ucase|length|len|char_length|character_length|trim|btrim|ltrim|rtrim|md5»(s)
    trim(«both|leading|trailing» 'a ' from s)
    «substr|substring|left|right|repeat»(s, tiny)
    «substr|substring»(s, «tiny|2|0|-3», «small|2»)
    substring(«s|i|d» from 2 for 3)
    «lpad|rpad»(«s|i», tiny«|, '0x'»)
    «btrim|replace|contains|startswith|endswith|instr|concat»(s, p)
    «locate|position»(p, s)
    «replace|translate»(s, p, 'X')
    «split_part|substring_index»(s, «','|'a'», «1|2|-1|-2|9»)
    substring_index(s, ',', tiny)
    «concat|concat_ws»(p, s, i, b, d, m, x)
    s || '!' || "\t\u00e9\'" || 'a' 'b'
    s «like|not like|ilike» «'a%'|'_b%'|'a\_b'|'%\%%'|'%b'|'%!_%' escape '!'»
    s «rlike|not rlike|regexp» «'^a.b'|'b$'|'\\d\\s'|r'[\w\s]{3}'|'\d'|'(?i)B'»
    regexp_like(s, '[^ab]')
    regexp_replace(s, «'\\((.*)\\)', '-$1'|'[ab]', ''|'(a)(b)?', '$2\\$$0'|'\\s*', ''|'^.', '\\\\'»)
    regexp_extract(s, «'(\\d+)'|'(a)(b)?', 2|'[ab]+', 0»)
    try_element_at(split(s, «','|'[a ]'»), «1|2|-1»)
    «split(s, ',')[0]|element_at(split(s, ','), 1)|array_contains(split(s, ','), p)»
    «year|quarter|month|day|dayofmonth|dayofyear|weekofyear|dayofweek|weekday|last_day|to_date»(«d|t|clock»)
    «hour|minute|second»(«t|clock»)
    extract(«year|quarter|month|week|day|dow|dayofweek|doy|hour|minute» from t)
    date_part('year', d)
    «datediff|date_diff|months_between»(«d, e|t, u|t, d|clock, d|d, '2024-02-29'»)
    datediff(«YEAR|QUARTER|MONTH|WEEK|DAY|HOUR|MINUTE|SECOND|MILLISECOND», «d, e|t, u»)
    «timestampdiff|date_diff»(MONTH, clock, d)
    «date_add|dateadd|date_sub|add_months»(«d|t», small)
    «timestampadd|dateadd|date_add»(«YEAR|MONTH|WEEK|DAY|MINUTE», small, «t|clock»)
    timestampadd(HOUR, small, «t|clock»)
    «d|t|clock» «+|-» interval «1 year|'2' month|3 days|1 week»
    «t|clock» «+|-» interval «2 hours|36 hours|-90 minutes|1 day 2 hours»
    d «+|-» tiny
    cast(d - e as int)
    «d - e|t - u» > interval «30 days|12 hours»
    trunc(«d|t», «'year'|'MM'|'quarter'|'week'»)
    date_trunc(«'YEAR'|'month'|'week'|'DD'|'hour'|'minute'|'second'», t)
    date_format(«d|t», «'yyyy-MM-dd HH:mm:ss.SSS'|'d/M/yy h a'|"EEEE E MMM MMMM D DDD 'at' H:m:s %"»)
    «unix_timestamp|to_unix_timestamp|unix_seconds|to_timestamp|try_to_timestamp»(t)
    «from_utc_timestamp|to_utc_timestamp»(t, 'Asia/Tokyo')
    «d|t|clock» > «'2024-03-10'|'2024-03-10 01:30:00'|e|u|date '2024-01-01'|timestamp '2024-01-01 12:00:00'»
    «unix_date(d)|make_date(2024, abs(tiny) + 1, 28)|d < current_date()|d < current_date»
    """)
)

# On some rows Spark 4 raises an error for these, unless it is told to give null as Spark 3.5 does.
LENIENT = list(
    _expanded(r"""
    «i|x|wild|m» «/|%» «tiny|x|m»
    «i|m» div «tiny|m»
    pmod(«i|x», tiny)
    cast(numeral as «int|double|float|decimal(8, 1)»)
    numeral «+|*» 2
    numeral > 1e0
    b = 1
    split(s, ',')[tiny]
    make_date(2023, tiny, small)
    «year|to_date»(stamp)
    """)
)

# These make an instant from no column that has a time zone. Without Spark that is done in UTC.
IN_UTC = list(
    _expanded(r"""
    try_cast(stamp as timestamp)
    «try_to_timestamp|to_date|unix_timestamp»(written, 'dd/MM/yyyy HH:mm')
    «hour|minute|second»(«daytime|zoned|stamp|'08:30'»)
    try_cast(zoned as «timestamp|date»)
    try_cast(replace(zoned, ' Foo/Bar') as timestamp_ntz)
    «date_format(daytime, 'HH:mm:ss')|date_format(zoned, 'dd HH')|date_trunc('day', zoned)|to_date(zoned)»
    «timestampdiff(MINUTE, hhmm, '23:59')|timestampdiff(HOUR, zoned, clock)|months_between(zoned, d)»
    «unix_timestamp|to_timestamp|to_date»(hhmm, «'H:mm'|'HH:mm'|'hh:mm'|'mm:ss'»)
    unix_timestamp(«replace(hhmm, ':'), 'HHmm'|'830', 'Hmm'|'130', 'Hmm'»)
    unix_timestamp(«'8:30 pm', 'h:mm a'|'03-01', 'MM-dd'»)
    to_date(«digits, 'yyyyMMdd'|digits div 100, 'yyyyMM'|string(digits), 'yyyyMMdd'|'1/2/24', 'd/M/yyyy'»)
    «from_unixtime|timestamp_seconds»(i * 40000)
    from_unixtime(i, 'HH:mm')
    cast(«x|d|clock» as timestamp)
    «unix_timestamp|to_timestamp»(«d|clock|'2024-01-02 03:04:05'»)
    d + interval 5 hours
    dateadd(DAY, tiny, d)
    date_trunc('month', «d|clock»)
    """)
)
