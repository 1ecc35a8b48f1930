import pytest

from splitter.common.errors import UsageError
from splitter.simulation.traces import Trace, packets_per_round, parse_csv, parse_mahimahi


@pytest.mark.parametrize(
    "text",
    [
        "dsl,4G\n10,0\n12,7\n",
        "dsl;4G\n10,0;0,00\n12;7",
        "sep=;\ndsl;4G\n10;0\n12;7\n;\n",
        "dsl,4G\n1e1,0.000000000000000000e+00\n1.2E+01,7\n",
        "dsl\t4G\n10\t0\n12\t7\n",
        '"dsl", "4G"\n"10", "0"\n 12.0 , +7 \n',
        '"Uplinks, March",\n\ndsl,4G\n10,0\n12,7\n',
        "# measured; twice\ndsl,4G,\n10,0,\n,,\n12,7,\n# end; really\n",
        "Time (s),dsl,4G\n0.0,10,0\n0.1,12,7\n",
        ",dsl,4G\n0,10,0\n1,12,7\n",
        "#,dsl,4G\n1,10,0\n2,12,7\n",
        "hour,dsl,4G,total\n0,10,0,10\n1,12,7,19\n",
        "Date,Hour (UTC),dsl,Sum [Mbit/s],4G\n2026-03-01,0,10,10,0\n2026-03-01,1,12,19,7\n",
        "hour,dsl,4G\n0,10,0\n1,12,7\nTotal,22,7\n",
        "dsl,4G,notes\n10,0\n12,7,2 storms; then | rain\n",
        'dsl,Wetter,4G\n10,"kalt, nass",0\n12,,7\n',
        "dsl,4G\n10,0\n12,7,storm\n",
    ],
)
def test_a_csv_reads_the_same_however_it_was_saved(text):
    assert parse_csv(text, "t.csv") == Trace(["dsl", "4G"], [[10, 0], [12, 7]])


def test_what_was_left_out_is_said():
    assert parse_csv("hour,dsl,notes\n0,10\nSum,10\n", "t.csv").remarks == [
        "left out line 3, which is headed 'Sum'",
        "left out the column 'hour', which does not look like a link",
        "left out the column 'notes', which does not look like a link",
    ]


def test_a_clock_or_a_total_under_an_unknown_heading_is_pointed_out():
    rounds = [(10, 0), (12, 7), (9, 7), (9, 3)]
    clock = "Stunde,dsl,4G\n" + "".join(f"{hour},{a},{b}\n" for hour, (a, b) in enumerate(rounds))
    total = "".join(f"{a},{b},{a + b}\n" for a, b in rounds)
    assert [*parse_csv(clock, "t.csv").remarks, *parse_csv(total, "t.csv").remarks] == [
        "took the column 'Stunde' for a link, though it counts up like a clock",
        "took column 3 for a link, though it is the sum of the others",
    ]
    assert parse_csv("a,b,c\n" + "50,30,20\n" * 5, "t.csv").remarks == []


def test_columns_are_chosen_by_heading_or_number():
    text = "Stunde,total,4G\n0,10,0\n1,12,7\n"
    chosen = parse_csv(text, "t.csv", ["total", "3"])
    assert (chosen, chosen.remarks) == (Trace(["total", "4G"], [[10, 0], [12, 7]]), [])
    with pytest.raises(UsageError, match="no column 'dsl': choose from 'Stunde', 'total', '4G', 1 to 3"):
        parse_csv(text, "t.csv", ["dsl"])


def test_the_header_is_optional():
    assert parse_csv("10,0\n12,7\n", "t.csv") == Trace(None, [[10, 0], [12, 7]])
    assert parse_csv("5\n6\n", "t.csv") == Trace(None, [[5], [6]])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "no capacities"),
        ("a,b\n", "no capacities"),
        ("hour,total\n1,2\n", "no column that looks like a link"),
        ("Tag,b\n1.3.2026,2\n", "line 2.*if the column 'Tag' is no link"),
        ("a,b\n1,2\n3\n", "line 3: expected 2 values, found 1"),
        ("a,b\n1,2,3\n", "line 2: expected 2 values, found 3"),
        ("a,b\n,2\n", "line 2.*not ''"),
        ("1,x\n1,2\n", "line 1.*not 'x'"),
        ("a,b\nn/a,n/a\n1,2\n", "line 2.*not 'n/a'"),
        ("5Mbit,6Mbit\n1,2\n", "line 1.*not '5Mbit'"),
        ("a,b\n1.5,2\n", "line 2.*not '1.5'"),
        ("a;b\n1.000;2\n", "line 2.*not '1.000'"),
        ("a,b\n#DIV/0!,2\n1,2\n", "line 2.*not '#DIV/0!'"),
        ("a,b\n1.55e1,2\n", "line 2.*not '1.55e1'"),
        ("a,b\n-1,2\n", "line 2.*not '-1'"),
        ("a\n" + "9" * 200_000, "line 2"),
    ],
    ids=lambda value: value[:30],
)
def test_a_doubtful_csv_is_refused_at_its_line(text, reason):
    with pytest.raises(UsageError, match=f"t.csv.*{reason}"):
        parse_csv(text, "t.csv")


def test_mahimahi_packets_are_counted_by_round_and_a_short_trace_repeats():
    links = [parse_mahimahi("0\n3\n3\n10\n11\n30\n", "a"), parse_mahimahi("4\n", "b")]
    assert packets_per_round(links, 10) == [[4, 2], [1, 3], [2, 2]]


@pytest.mark.parametrize(
    ("text", "reason"),
    [("", "at least one millisecond"), ("0\n", "at least one"), ("5\n4\n", "line 2"), ("1,2\n", "line 1")],
)
def test_a_bad_mahimahi_trace_is_refused(text, reason):
    with pytest.raises(UsageError, match=reason):
        parse_mahimahi(text, "up")


def test_a_mahimahi_trace_of_years_is_refused_at_once():
    with pytest.raises(UsageError, match="too long"):
        packets_per_round([[10**15]], 100)
