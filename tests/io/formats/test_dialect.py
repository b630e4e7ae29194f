import pytest

from survtmle_spark.errors import DataError, SettingsError
from survtmle_spark.io.csv import encodings
from survtmle_spark.io.csv.dialect import column_names, detect
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.usage import Usage


@pytest.mark.parametrize("columns", [("a", "y"), ()], ids=["names known", "names unknown"])
@pytest.mark.parametrize(
    ("text", "separator", "line"),
    [
        ("a,y,w\n1,2,3\n", ",", 1),
        ("a;y;w\r1,5;2,5;3,5\r1,5;2,5;3,5\r", ";", 1),
        ("a\ty\tw\n1\tx, y; z\t3\n", "\t", 1),
        ("a | y | w\n1 | 2 | 3\n", "|", 1),
        ("sep=;\na;y;w\n1;2;3\n", ";", 2),
        ("Report, 2024\n\na;y;w\n1;2;3\n4;5;6\n", ";", 3),
        ('"A title\non two lines",,\n,,\na,y,w\n1,2,3\n', ",", 4),
        ("'a','y','w'\n'1,5','2','3'\n", ",", 1),
        ("a,y,w,\n1,2,3\n4,5,6\n", ",", 1),
    ],
)
def test_the_separator_and_header_are_found(text, separator, line, columns):
    dialect = detect(text, CsvOptions(), Usage(columns))
    assert (dialect.separator, dialect.header_row, dialect.header) == (separator, line, ("a", "y", "w"))


def test_the_jobs_columns_tell_the_header_from_a_row_of_group_names():
    assert detect("in,in,out\na,w,y\n1,2,3\n", CsvOptions(), Usage(("a", "y"))).header_row == 2


def test_settings_override_each_guess():
    options = CsvOptions(separator="space", quote="none", header_row=2)
    dialect = detect('a y\n"b c,d\n1 2\n', options, Usage(("a", "y")))
    assert (dialect.header, dialect.above) == (('"b', "c,d"), (("a", "y"),))


@pytest.mark.parametrize(
    ("text", "escape"),
    [('a,b\n"x ""y""",1\n', '"'), ('a,b\n"x \\"y\\"",1\n', "\\"), ('a,b\n"C:\\",1\n', '"')],
)
def test_the_escape_before_a_quote_is_found(text, escape):
    assert detect(text, CsvOptions(), Usage()).escape == escape


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("p,q;r\n1,2;3\n", CsvOptions(), "Set `csv_separator`"),
        ("1,2.5,x\n3,4.5,z\n", CsvOptions(), "no header"),
        ("a y\n1 2\n", CsvOptions(), "one column, 'a y'"),
        ("a,y\n1,2\n", CsvOptions(header_row=9), "`csv_header_row` is 9"),
        ("\n \n", CsvOptions(), "empty"),
    ],
)
def test_doubts_are_named(text, options, message):
    with pytest.raises(DataError, match=message):
        detect(text, options, Usage(("a", "y")))


def test_names_take_the_users_spelling_and_repeat_only_if_unused():
    dialect = detect(",A,re\u0301gion,w,W\n0,1,2,3,4\n", CsvOptions(), Usage(("a",)))
    assert column_names(dialect, Usage(("a", "région"))) == ["_c0", "a", "région", "w_c3", "W_c4"]
    with pytest.raises(DataError, match="repeats a name that the job uses: 'w', 'W'"):
        column_names(dialect, Usage(expressions=("w > 0",)))


def test_all_wrong_options_are_reported_at_once():
    with pytest.raises(SettingsError, match="5 problems"):
        CsvOptions("base64", ";;", "'", "ab", 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_the_encoding_is_found(encoding):
    assert encodings.detect("città,y\nZürich €,1\n".encode(encoding)) == encoding


@pytest.mark.parametrize(
    ("encoding", "text"), [("cp1252", "€ é œ"), ("cp1251", "Москва"), ("mac-roman", "é")]
)
def test_a_code_page_is_latin_1_with_characters_replaced(encoding, text):
    as_spark_reads = text.encode(encoding).decode(encodings.spark_name(encoding))
    assert as_spark_reads.translate(str.maketrans(*encodings.translation(encoding))) == text
