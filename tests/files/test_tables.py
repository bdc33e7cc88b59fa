"""Tables as people save them give the clean table's numbers, or one line that names the cause."""

import numpy as np
import pandas as pd
import pytest

import psidx

CLEAN = "t,n1,n2,vx\n0.1,3,-1.25,0.5\n0.2,0,1234.5,\n0.3,7,2e-3,-4\n0.4,1,0.125,8\n"
VALUES = [[3, -1.25, 0.5], [0, 1234.5, np.nan], [7, 0.002, -4], [1, 0.125, 8]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


def read(tmp_path, content, request="n*,vx", **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return np.asarray(psidx.read(path, request, **options).y)


def by_line(form):
    return "".join(form(line) + "\n" for line in LINES)


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces": CLEAN.replace(",\n", ",nan\n").replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "quoted decimal commas": "".join('"' + r.replace(";", '","') + '"\n' for r in GERMAN.splitlines()),
    "sep line": "sep=;\n" + GERMAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.replace("t,", "t \u00b5s,").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n") + ",,,\n",
    "title": "Reaching, day 2\nSubject,12\n\n" + CLEAN,
    "padded title": "Reaching;;;\nRate;10;Hz;\n;;;\n" + GERMAN,
    "comments": '# 5" screen\n' + CLEAN.replace("0.3,", "# pause, 2 s\n0.3,"),
    "header as a comment": "# " + CLEAN,
    "capitals": CLEAN.upper(),
    "trailing delimiter": by_line(lambda line: line + ","),
    "index column": by_line(lambda line: ("," if line[0] == "t" else "5,") + line),
    "text column": by_line(lambda line: ("remark," if line[0] == "t" else '"a; b,\nc",') + line),
    "missing words": CLEAN.replace(",\n", ",#N/A\n"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "grouped by points": GERMAN.replace("1234,5", "1.234,5"),
    "grouped by spaces": GERMAN.replace("1234,5", "1\u202f234,5"),
    "grouped by commas": CLEAN.replace("1234.5", '"1,234.5"'),
}


@pytest.mark.parametrize("name", SAME)
def test_forms_of_one_table(tmp_path, name):
    np.testing.assert_array_equal(read(tmp_path, SAME[name]), VALUES)


@pytest.mark.parametrize("units", ["s,-,-,-", "s,Hz,mV,m/s", "[s],[1],[1],[cm]"])
def test_units_are_passed_with_a_warning(tmp_path, units):
    with pytest.warns(UserWarning, match="line 2 .* units"):
        np.testing.assert_array_equal(read(tmp_path, CLEAN.replace("vx\n", f"vx\n{units}\n")), VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("2e-3", "1_000"), "line 4, column 'n2': '1_000' is not a plain number"),
        (CLEAN.replace("-1.25", "(1.25)"), "line 2, column 'n2'"),
        (CLEAN.replace("-1.25", "oops"), "line 2, column 'n2': 'oops' is not a number"),
        (CLEAN.replace("2e-3", "inf"), "line 4"),
        (CLEAN.replace("2e-3", "1e999"), "too large"),
        (CLEAN.replace("2e-3", '"1,5"'), "another decimal mark"),
        (CLEAN.replace("2e-3", "1,5"), "line 4 has 5 cells"),
        (GERMAN.replace("2e-3", "1.5"), "another decimal mark"),
        (CLEAN + "0.5,1", "line 6 has 2 cells"),
        (CLEAN + CLEAN, "line 6.* repeats the header"),
        (CLEAN + "Total,11,1233.377,4.5\n", "line 6 is a summary"),
        (CLEAN.replace("0.2,", '"0.2,'), "line 3: a quote is not closed"),
        (CLEAN.replace("n2", "n1"), "2 columns that 'n1' could mean"),
        (CLEAN.replace("vx", "vy"), "no column 'vx'; its columns are: t, n1, n2, vy"),
        (LINES[0], "no rows"),
        ("label,1,2\na,0.5,3\nb,1.5,4\n", "whether line 1 names the columns"),
        ("t,0.5,1.5\n1,0.5,3\n2,1.5,4\n3,2,2\n", "whether line 1 names the columns"),
        ("vx,note\n1,a\n2,b\n", "'note': 'a' is text"),
        ('n1,vx,c\n1,2,"a\n3,4,b"\n5,6,c\n', "line 2: a quote is not closed"),
    ],
)
def test_faults_are_named(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "flag", "readings"),
    [
        ("a;b\n1,234;5\n12,500;6\n", "decimal", {",": [[1.234, 5], [12.5, 6]], ".": [[1234, 5], [12500, 6]]}),
        ("a\tb\n1.234\t5\n7\t6\n", "decimal", {".": [[1.234, 5], [7, 6]], ",": [[1234, 5], [7, 6]]}),
        ('a,b\n0.5,"1,234"\n', "decimal", {".": [[0.5, 1234]]}),
        ("0,1\n0.5,2\n0.25,3\n", "header", {1: [[0.5, 2], [0.25, 3]], 0: [[0, 1], [0.5, 2], [0.25, 3]]}),
        ("7,5\n2,25\n", "delimiter", {",": [[7, 5], [2, 25]], ";": [[7.5], [2.25]]}),
        ("a\n1\n\n2\n", "blank_rows", {"skip": [[1], [2]], "missing": [[1], [np.nan], [2]]}),
        (
            "a,b\n1,2\n,\n3,4\n",
            "blank_rows",
            {"skip": [[1, 2], [3, 4]], "missing": [[1, 2], [np.nan, np.nan], [3, 4]]},
        ),
    ],
)
def test_ambiguity_needs_an_option(tmp_path, content, flag, readings):
    with pytest.raises(ValueError, match="--" + flag.replace("_", "-")):
        read(tmp_path, content, "*")
    for value, expected in readings.items():
        np.testing.assert_array_equal(read(tmp_path, content, "*", **{flag: value}), expected)


@pytest.mark.parametrize(
    ("content", "wanted", "expected"),
    [
        ("a;b\n" + "1,234;2\n" * 500 + "0,5;3\n", "a", [[1.234]] * 500 + [[0.5]]),
        ("a\n1,5\n2,25\n", "a", [[1.5], [2.25]]),
        ("a,b\n1,5\n2,25\n", "a,b", [[1, 5], [2, 25]]),
        ("0.5 1.5\n2.5 3.5\n", "2,1", [[1.5, 0.5], [3.5, 2.5]]),
        ("time,10,20\n0.5,1,2\n1.5,3,4\n", "20", [[2], [4]]),
        ('"x, cm",y [1]\n1,2\n3,4\n', '"x, cm",y [1]', [[1, 2], [3, 4]]),
        ("on,b\nTrue,1\nFALSE,2\n", "on", [[1], [0]]),
        ("a,b\n#N/A,1\n2,3\n4,5\n", "a,b", [[np.nan, 1], [2, 3], [4, 5]]),
        ("a,b\nNA,NA\n2,3\n4,5\n", "a", [[np.nan], [2], [4]]),
    ],
    ids=range(9),
)
def test_tables_that_can_be_read_only_one_way(tmp_path, content, wanted, expected):
    np.testing.assert_array_equal(read(tmp_path, content, wanted), expected)


def test_own_marks_for_missing(tmp_path):
    found = read(tmp_path, "a,b\n1,2\n-999.0,?\n3,4\n", "*", missing=["-999", "?"])
    np.testing.assert_array_equal(found, [[1, 2], [np.nan, np.nan], [3, 4]])


LONG = np.round(np.random.default_rng(0).normal(size=(1500, 2)), 3)


def long_table(labels=None, values=LONG):
    frame = pd.DataFrame(values, columns=["n1", "vx"])
    return (frame if labels is None else frame.set_index(pd.Index(labels, name="event"))).to_csv(
        index=labels is not None, na_rep="NaN"
    )


@pytest.mark.parametrize("lost", [np.s_[:1000], np.s_[150:450], np.s_[1:], np.s_[:1400, 1], np.s_[:, 0]])
def test_a_dropout_anywhere(tmp_path, lost):
    values = LONG.copy()
    values[lost] = np.nan
    np.testing.assert_array_equal(read(tmp_path, long_table(values=values)), values)


@pytest.mark.parametrize("label", ["# 2", "#2", "#", "## go", "mean reached", "Total darkness", "sep=x"])
@pytest.mark.parametrize("rows", [np.s_[:1], np.s_[600:700], np.s_[-1:], np.s_[:]])
@pytest.mark.filterwarnings("ignore:.*is taken as a sample")
def test_a_label_does_not_cost_its_row(tmp_path, label, rows):
    labels = np.full(len(LONG), "ok", object)
    labels[rows] = label
    np.testing.assert_array_equal(read(tmp_path, long_table(labels)), LONG)


def test_a_sample_that_was_commented_out_is_told_of(tmp_path):
    with pytest.warns(psidx.PSIDWarning, match="line 4 has numbers, but is left out"):
        found = read(tmp_path, CLEAN.replace("0.3,", "# 0.3,"), time="")
    np.testing.assert_array_equal(found, np.delete(VALUES, 2, axis=0))


@pytest.mark.parametrize("header", [None, [1, 2, 3]])
@pytest.mark.parametrize("index", [None, "frame"])
def test_header_rows_join_into_names(tmp_path, header, index):
    levels = {"scorer": ["net"], "bodyparts": ["nose", "ear"], "coords": ["x", "y", "likelihood"]}
    columns = pd.MultiIndex.from_product(levels.values(), names=levels)
    values = LONG.reshape(-1, 6)
    pd.DataFrame(values, columns=columns).rename_axis(index).to_csv(tmp_path / "t.csv")
    found = psidx.read(tmp_path / "t.csv", "ear_x,net_nose_y", "*likelihood", header=header)
    np.testing.assert_array_equal(np.hstack([found.y, found.z]), values[:, [3, 1, 2, 5]])
    assert found.y.channel_names == ["ear_x", "nose_y"]


@pytest.mark.parametrize(
    ("content", "wanted", "options", "expected"),
    [
        ("hand,,eye,\nx,y,x,y\n1,2,3,4\n5,6,7,8\n", "eye_y,hand_x", {}, [[4, 1], [8, 5]]),
        ("0.5,2,\n0.25,3,\n", "*", {}, [[0.5, 2], [0.25, 3]]),
        ("a,b\n0.5,2,\n0.25,3,\n", "*", {}, [[0.5, 2], [0.25, 3]]),
        (",n0,n1,\ns,mV,mV,\n0,0.5,2,\n1,0.25,3,\n", "n*", {"header": [1, 2]}, [[0.5, 2], [0.25, 3]]),
        ("sep=,\na;b\n1,5;2\n", "*", {"delimiter": ";"}, [[1.5, 2]]),
        ("9,8\n7,6\n0.5,1\n", "7", {"header": 2}, [[0.5]]),
        ("\u0436,b\n1,2\n".encode("cp1251"), "\u0436", {"encoding": "cp1251"}, [[1]]),
    ],
    ids=range(7),
)
def test_merged_names_trailing_delimiters_and_options(tmp_path, content, wanted, options, expected):
    np.testing.assert_array_equal(read(tmp_path, content, wanted, **options), expected)


@pytest.mark.parametrize("gap", " ,\t")
@pytest.mark.parametrize("label", [[], ['"left"']])
def test_row_names_as_r_writes_them(tmp_path, gap, label):
    rows = [[f'"{k + 1}"', *map(str, row), *label] for k, row in enumerate(LONG)]
    header = ['"n1"', '"vx"', *['"side"'] * len(label)]
    np.testing.assert_array_equal(read(tmp_path, "\n".join(map(gap.join, [header, *rows]))), LONG)


@pytest.mark.parametrize("index", [np.arange(1500), np.arange(1500) / 8])
def test_a_header_that_lacks_a_name_is_not_guessed(tmp_path, index):
    frame = pd.DataFrame(LONG, index, ["n1", "vx"])
    for content in frame.to_string(), frame.to_csv(index_label=False):
        with pytest.raises(ValueError, match="line 1 names 2 columns, but the rows have 3"):
            read(tmp_path, content)
    remarked = "t,n1,vx\n" + frame.assign(remark="ok").to_csv(header=False)
    np.testing.assert_array_equal(read(tmp_path, remarked.replace("\n0,", "\n0.0,")), LONG)


@pytest.mark.parametrize("levels", [None, ["area", "channel"]])
def test_an_index_of_times_under_several_header_rows(tmp_path, levels):
    columns = pd.MultiIndex.from_tuples([("m1", "a"), ("hand", "b")], names=levels)
    pd.DataFrame(LONG, pd.Index(np.arange(1500) / 8, name="time"), columns).to_csv(tmp_path / "t.csv")
    found = psidx.read(tmp_path / "t.csv", "m1_a", "hand_b")
    np.testing.assert_array_equal(np.hstack([found.y, found.z]), LONG)
    assert found.dt == 0.125


@pytest.mark.parametrize("suffix", ["bz2", "xz"])
def test_other_compression_is_named(tmp_path, suffix):
    pd.DataFrame(LONG).to_csv(tmp_path / f"t.csv.{suffix}")
    with pytest.raises(ValueError, match="compressed"):
        psidx.read(tmp_path / f"t.csv.{suffix}")
