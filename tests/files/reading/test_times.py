"""A time is read rightly or asked about, never assumed."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import airmean
from airmean import InputError, ReadOptions


def trace_text(heading, times, delimiter=","):
    rows = [[*heading.split(","), "tx", "rx", "rssi"]] if heading else []
    for time in times:
        rows += [[*time.split("|"), "hall", "lab", "-58"], [*time.split("|"), "lab", "hall", "-59"]]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def seconds(save, heading, times, **options):
    trace = airmean.read_trace(save(trace_text(heading, times)), ReadOptions(**options))
    return (trace.time_s[::2] - trace.time_s[0]).tolist()


def spelled(form):
    return lambda moment: moment.strftime(form)


def since(start, unit_s, form):
    return lambda moment: format((moment - start).total_seconds() / unit_s, form)


UNIX, SHEET = datetime(1970, 1, 1, tzinfo=UTC), datetime(1899, 12, 30, tzinfo=UTC)
MATLAB = 693_960  # Its day number on the spreadsheets' day 0.
SPELLINGS = [
    *(("time", spelled(f"{day} %H:%M:%S")) for day in ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d")),
    *(("time", spelled(f"{day} %H:%M:%S")) for day in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y")),
    *(("time", spelled(f"{day} %H:%M:%S")) for day in ("%d/%m/%y", "%m-%d-%y", "%y-%m-%d")),
    *(("time", spelled(f"{day} %H:%M:%S")) for day in ("%d-%b-%Y", "%d %B %Y", "%b %d %Y")),
    *(("date,time", spelled(f"{day}|%H:%M:%S")) for day in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y")),
    *(("timestamp", spelled(form)) for form in ("%Y%m%d%H%M%S", "%y%m%d%H%M%S", "%Y%m%d_%H%M%S")),
    *(
        ("timestamp", spelled(f"%Y-%m-%d{clock}"))
        for clock in ("T%H:%M:%SZ", "_%H-%M-%S", " %H.%M.%S")
    ),
    ("time", spelled("%m/%d/%Y %I:%M:%S %p")),
    ("time", spelled("%a %b %d %H:%M:%S %Y")),
    ("time", spelled("%Y-%m-%d %H:%M:%S UTC")),
    (
        "time",
        lambda moment: moment.astimezone(timezone(timedelta(hours=moment.second % 3))).isoformat(),
    ),
    ("time", spelled("%H:%M:%S")),
    ("time", spelled("%I:%M:%S %p")),
    ("year,month,day,hour,minute,second", spelled("%Y|%m|%d|%H|%M|%S")),
    *(("timestamp", since(UNIX, unit_s, ".0f")) for unit_s in (1, 1e-3, 1e-6, 1e-9)),
    *((f"t ({unit})", since(UNIX, 1e-3, ".0f")) for unit in ("ms", "msec", "milliseconds")),
    ("time_usec", since(UNIX, 1e-6, ".0f")),
    ("timeMillis", since(UNIX, 1e-3, ".0f")),
    ("time [mins]", since(UNIX, 60, ".6f")),
    ("time_hrs", since(UNIX, 3600, ".8f")),
    ("time (days)", since(SHEET, 86_400, ".9f")),
    ("time (ticks)", since(UNIX, 1 / 32_768, ".0f")),
    ("time (10 ms)", since(UNIX, 0.01, ".0f")),
    ("time", since(SHEET, 86_400, ".9f")),
    ("time", lambda moment: f"{MATLAB + (moment - SHEET) / timedelta(days=1):.8f}"),
    ("time", since(datetime(1, 1, 1, tzinfo=UTC), 1e-7, ".0f")),
    ("time", since(datetime(1601, 1, 1, tzinfo=UTC), 1e-7, ".0f")),
]


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    start=st.datetimes(datetime(2002, 1, 1), datetime(2031, 1, 1), timezones=st.just(UTC)),
    steps_s=st.lists(st.sampled_from([1, 2, 30, 61, 600, 3600, 20_000]), min_size=1, max_size=8),
    spelling=st.sampled_from(SPELLINGS),
    delimiter=st.sampled_from(",;\t"),
)
def test_one_series_of_times_in_any_spelling_is_read_rightly_or_refused(
    save, start, steps_s, spelling, delimiter
):
    right = np.cumsum([0, *steps_s])
    heading, spell = spelling
    moments = [start.replace(microsecond=0) + timedelta(seconds=int(each)) for each in right]
    text = trace_text(heading, map(spell, moments), delimiter)
    try:
        trace = airmean.read_trace(save(text))
    except InputError as error:
        assert "--time-unit" in str(error) or "--date-order" in str(error)
    else:
        assert trace.time_s[::2] - trace.time_s[0] == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize(
    ("heading", "times", "right"),
    [
        ("time (msec)", ["0", "500", "1000"], 1),
        ("timestamp", ["20250611142958", "20250611142959", "20250611143000"], 2),
        ("time", ["14:29:58", "14:29:59", "14:30:00.5"], 2.5),
        ("time", ["23:59:58", "23:59:59", "00:00:01"], 3),
        ("timestamp", ["2025/06/21 14:30:00", "2025/06/21 14:30:01"], 1),
        ("Date,Time", ["21.06.2025|14:30:00", "21.06.2025|14:30:04"], 4),
        ("time", ["03/04/2025 10:00:00", "03/04/2025 10:00:02"], 2),
    ],
)
def test_the_command_says_how_long_a_trace_is(cli, save, heading, times, right):
    done = cli(
        "design", "--trace", save(trace_text(heading, times)), "--rounds", 5, "--scheme", "ac"
    )
    assert f"samples in {right:g} s" in done.stderr


@pytest.mark.parametrize(
    ("heading", "times", "flag", "answer", "right"),
    [
        ("time", ["45819.60416667", "45819.60417824"], "time_unit", "days", 1),
        ("time (ticks)", ["0", "500"], "time_unit", "ms", 0.5),
        ("time", ["14:29", "14:31"], "time_unit", "h", 120),
        ("time", ["20250611", "20250701"], "time_unit", "date", 20 * 86_400),
        ("time", ["03/04/2025 23:59:59", "04/04/2025 00:00:01"], "date_order", "dmy", 2),
    ],
)
def test_an_unclear_time_is_asked_about(save, heading, times, flag, answer, right):
    with pytest.raises(InputError, match=f"--{flag.replace('_', '-')}"):
        seconds(save, heading, times)
    assert seconds(save, heading, times, **{flag: answer})[-1] == pytest.approx(right, abs=1e-3)


def test_a_counter_that_runs_over_is_counted_on_and_its_line_named(cli, save):
    path = save(trace_text("time_ms", ["4294966500", "4294967000", "204", "704"]))
    done = cli("design", "--trace", path, "--rounds", 5, "--scheme", "ac")
    assert "samples in 1.5 s" in done.stderr
    assert "runs over at 4,294,967,296 on line 6" in done.stderr


def test_a_clock_that_is_set_while_it_logs_is_refused(cli, save):
    path = save(trace_text("time", ["12", "13", "1749652198", "1749652199"]))
    done = cli("simulate", "--trace", path, status=2)
    assert "line 6: the time jumps by 55.4 years" in done.stderr


def test_a_restart_is_named_and_a_file_in_another_order_is_not(save, caplog):
    times = [str(each) for each in (50, 51, 52, 53, 54, 0, 1, 2)]
    seconds(save, "time_s", times)
    assert "on line 12 the time goes back by 54 s" in caplog.text
    caplog.clear()
    header, *rows = trace_text("time_s", map(str, range(8))).splitlines(keepends=True)
    for ordered in rows[::-1], rows[::2] + rows[1::2]:
        assert airmean.read_trace(save("".join([header, *ordered]))).duration_s == 7
    assert "goes back" not in caplog.text


def test_named_zones_that_differ_are_refused(save):
    with pytest.raises(InputError, match="CEST and CET"):
        seconds(save, "time", ["2025-10-26 02:59:59 CEST", "2025-10-26 02:00:00 CET"])


@pytest.mark.parametrize("heading", ["", "time", "date,time"])
def test_a_date_and_a_time_between_spaces_are_one_moment(save, heading):
    text = trace_text(heading, ["2025-06-11|23:59:59", "2025-06-12|00:00:01"], " ")
    assert airmean.read_trace(save(text)).duration_s == 2


@pytest.mark.parametrize(
    "text",
    [
        (
            "tx\\rx     1     2     3\n"
            "    1         -51   -77\n"
            "    2   -53         -64\n"
            "    3   -79   -66\n"
        ),
        (
            "RSSI in the lab\n"
            "tx\\rx  1    2    3\n"
            "1           -51  -77\n"
            "2      -53       -64\n"
            "3      -79  -66\n"
        ),
    ],
)
def test_a_table_that_is_lined_up_with_spaces_may_have_blank_cells(cli, save, text):
    assert "6 links" in cli("design", "--gains", save(text), "--rounds", 5, "--scheme", "ac").stderr
    assert airmean.read_gains(save(text)).gain_db[1, 0] == pytest.approx(-51)
