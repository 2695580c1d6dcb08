"""One clock serves data, starts, events, covariates and forecasts."""

import math
import tomllib

import numpy as np
import pandas as pd
import pytest

import psml_core
from psml_core.data.calendar import scale_of
from psml_core.job.changes import patched
from tests.core.support import noisy, one_state, refusal

# X is the time since the start, or since an event last set it to zero.
STOPWATCH = one_state(1)


def frame(times, **columns):
    return pd.DataFrame({"t": times, **columns})


def elapsed(times, unit, columns=None, **job):
    job = {"time": "t", "time_unit": unit, "initial": {"X": 0}, "seed": 1} | job
    job = {key: value for key, value in job.items() if value is not None}
    return psml_core.simulate(STOPWATCH, frame(times, **(columns or {})), **job)


def reset(*at, **more):
    return [{"at": list(at), "set": {"X": 0}, **more}]


def xs(result):
    return pytest.approx(result.simulations.states["X"], abs=1e-7)


MORNING = ["2024-05-06T07:00+02:00", "2024-05-06T12:00+02:00"]


@pytest.mark.parametrize(
    "at",
    [
        *("2024-05-06T08:00:00+02:00", "2024-05-06T06:00Z", "2024-05-06 01:30 -0430"),
        pd.Timestamp("2024-05-06 15:00", tz="Asia/Tokyo"),
        tomllib.loads("at = 2024-05-06T08:00:00+02:00")["at"],
    ],
)
def test_an_event_or_a_start_in_any_zone_is_at_its_instant(at):
    by_event = elapsed(MORNING, "hours", events=reset(at))
    by_column = elapsed(MORNING[1:], "hours", {"begun": [at]}, start="begun")
    by_value = elapsed(MORNING[1:], "hours", start=at)
    assert (xs(by_event), xs(by_column), xs(by_value)) == ([0, 4], [4], [4])
    assert by_event.warnings == by_column.warnings == by_value.warnings == []
    assert by_event.simulations.date == ["2024-05-06T07:00:00+02:00", "2024-05-06T12:00:00+02:00"]


BARE, PLAIN = "2024-05-06 08:00", ["2024-05-06 07:00", "2024-05-06 12:00"]
BY_TABLE = [{"when": "again", "set": {"X": 0}}]


@pytest.mark.parametrize(
    ("times", "job", "place"),
    [
        (MORNING, {"events": reset(BARE)}, "events[0].at[0] has no zone"),
        (PLAIN, {"events": reset(BARE + "+02:00")}, "events[0].at[0] has a zone"),
        (MORNING[1:], {"start": BARE}, "data.start has no zone"),
        (MORNING, {"events": BY_TABLE, "covariates": frame([BARE], again=1)}, "row 2 has no zone"),
        (PLAIN, {"events": BY_TABLE, "covariates": frame([BARE + "Z"], again=1)}, "has a zone"),
        ([BARE, MORNING[1]], {}, "row 0 has no zone"),
    ],
)
def test_a_time_without_a_zone_beside_one_with_is_local_and_is_named(times, job, place):
    result = elapsed(times, "hours", **job)
    [warning] = result.warnings
    assert result.simulations.states["X"][-1] == pytest.approx(4)
    assert warning.code == "zone_in_doubt"
    assert place in warning.message


@pytest.mark.parametrize(
    "zone", ["Europe/Paris", "Europe/London", "Pacific/Auckland", "America/Denver"]
)
def test_local_midnights_are_whole_days_apart_all_year(zone):
    days = pd.date_range("2024-01-10", "2024-12-20", freq="5D", tz=zone)
    july = pd.Timestamp("2024-07-01", tz=zone)
    result = elapsed(days, "days", events=reset(july.tz_convert("UTC")))
    assert result.simulations.time == list(range(0, 346, 5))
    assert result.simulations.date == list(days.strftime("%Y-%m-%d"))
    assert result.simulations.states["X"][-1] == pytest.approx(172)
    winter = pd.Timestamp("2024-01-01", tz=zone)
    assert xs(elapsed(days[36:37], "days", start=winter)) == [189]


def test_hours_count_the_time_that_passed_over_a_change_of_summer_time():
    days = pd.date_range("2024-03-30 08:00", periods=3, freq="D", tz="Europe/Paris")
    result = elapsed(days, "hours")
    assert result.simulations.time == [0, 23, 47]
    assert list(map(pd.Timestamp, result.simulations.date)) == list(days)
    assert result.figures()


def test_local_firsts_of_the_month_are_whole_months_apart():
    firsts = pd.date_range("2024-01-01", periods=13, freq="MS", tz="Australia/Sydney")
    assert elapsed(firsts, "years").simulations.time == pytest.approx(2024 + np.arange(13) / 12)


@pytest.mark.parametrize(
    "at",
    ["2019-04", "2019/4", "2019M04", "04/2019", "2019Q2", "April 2019", "1 Apr 2019", "2019-4-1"],
)
def test_an_event_takes_a_date_in_any_form_that_the_data_may_have(at):
    assert xs(elapsed(["2012-01", "2020-01"], "years", events=reset(at))) == [0, 0.75]


@pytest.mark.parametrize(
    ("times", "at", "job"),
    [
        (["20190301", "20190411"], "20190401", {}),
        (["01/03/19", "11/04/19"], "01/04/19", {"date_format": "%d/%m/%y"}),
        (["28/02/2019", "11/04/2019"], "01/04/2019", {}),
        ([43525, 43566], "2019-04-01", {"date_format": "serial"}),
        ([43466, 43566], "90", {"date_format": "serial"}),
        (["2019-03-01", "2019-04-11"], "62/2", {}),
    ],
)
def test_the_datas_own_format_settles_a_date(times, at, job):
    assert xs(elapsed(times, "days", events=reset(at), **job)) == [0, 10]


def test_a_column_of_dates_can_time_an_event_in_each_series():
    columns = {"id": list("aabb"), "treated": ["2019-04-01"] * 2 + ["2019-03-21"] * 2}
    times = ["2019-03-01", "2019-04-11"] * 2
    result = elapsed(times, "days", columns, series="id", events=reset("treated + 1"))
    assert xs(result) == [0, 9, 0, 20]


@pytest.mark.parametrize(
    ("times", "unit", "job", "words"),
    [
        ([2012, 2020], None, {"events": reset("2019-11")}, "the data's times are numbers"),
        ([2012, 2020], None, {"start": "2011-11"}, "the data's times are numbers"),
        ([2012, 2020], None, {"events": reset(2012, every="1 month")}, "needs dates"),
        (["2012-01", "2020-01"], "years", {"events": reset("2019-13")}, "is not a date"),
        (["2012-01", "2020-01"], "years", {"events": reset("2019-04 + 1")}, "use lag"),
        (["2012-01", "2020-01"], "years", {"events": reset("3/4/2019")}, "could be 03 April"),
        ([2012, 2020], None, {"initial": {"X": "t > 2019-04-01"}}, "for arithmetic"),
        ([2012, 2020], None, {"initial": {"X": "t > 2019-10"}}, "for arithmetic"),
        ([2012, 2020], None, {"initial": {"X": "t > 23/10/2019"}}, "for arithmetic"),
        (["2020-01", "2021-01"], "days", {"events": reset("23/10/20")}, "is not a date"),
        (["2012-01", "2020-01"], "years", {"events": reset(2013, every="0 days")}, "above zero"),
    ],
)
def test_a_date_is_never_taken_for_arithmetic(times, unit, job, words):
    assert words in refusal(elapsed, times, unit, **job)


@pytest.mark.parametrize("first", ["2019-01-15", "2019-01-30", "2019-01-31", "2019-04-30"])
@pytest.mark.parametrize(
    ("unit", "every"),
    [
        ("months", 1),
        ("years", "1/12"),
        ("years", 0.0833),
        ("days", "1 month"),
        ("years", 1),
        ("months", "14 days"),
    ],
)
def test_every_is_the_list_of_its_dates(first, unit, every):
    start, months = pd.Timestamp(first), 12 if (unit, every) == ("years", 1) else 1
    dates = [start + pd.DateOffset(months=months * n) for n in range(72 // months)]
    dates = [date + pd.offsets.MonthEnd(0) if start.is_month_end else date for date in dates]
    dates = list(pd.date_range(first, periods=99, freq="14D")) if every == "14 days" else dates
    # A trough at each date, which an event that came a moment early would spoil.
    times = sorted([*dates, dates[0] + pd.Timedelta(days=3)])
    repeated = elapsed(times, unit, events=reset(first, every=every))
    assert xs(repeated) == elapsed(times, unit, events=reset(*dates)).simulations.states["X"]


def test_a_date_repeats_in_line_with_monthly_rows():
    times = [f"2019-{month:02d}-28" for month in range(2, 7)]
    assert xs(elapsed(times, "months", events=reset(times[0], every=1))) == [0, 1, 1, 1, 1]


def test_a_number_repeats_by_arithmetic_though_the_data_have_dates():
    result = elapsed(["2019-01-10", "2021-01-01"], "years", events=reset(2019.25, every=1))
    assert xs(result) == [0, 0.75]


@pytest.mark.parametrize(
    ("unit", "step", "horizon"),
    [("years", 1, 4), ("months", 12, "4 years"), ("days", "1 year", "48 months")],
)
def test_a_forecast_steps_by_the_calendar_and_meets_its_events(unit, step, horizon):
    result = psml_core.forecast(
        STOPWATCH,
        frame(["2018-04-20", "2018-10-01"], y=[0, 0]),
        time="t",
        time_unit=unit,
        initial={"X": 0},
        observe={"y": {"of": "X", "error": "normal", "sd": 100}},
        events=reset("2018-10-01", every=step),
        step=step,
        horizon=horizon,
    )
    assert result.forecast.date == [f"{year}-10-01" for year in range(2019, 2023)]
    year = {"years": 1, "months": 12, "days": 365}[unit]
    assert result.forecast.states["X"].mean == pytest.approx([year] * 4, rel=0.003)
    assert "2018-10-01" in result.report()


@pytest.mark.parametrize("seed", range(40))
def test_time_rises_with_the_date_and_gives_it_back(seed):
    rng = np.random.default_rng(seed)
    zone, unit = (
        [None, "America/Santiago"][seed % 2],
        ["years", "months", "days", "hours"][seed // 2 % 4],
    )
    first = pd.Timestamp(2019, 1, int(rng.choice([1, 15, 28, 30, 31])), 12, tz=zone)
    rows = [
        first + pd.DateOffset(months=int(n)) for n in rng.choice(30, 1 + seed % 3, replace=False)
    ]
    scale = scale_of(rows, unit)
    days = pd.date_range(first.replace(year=2018), periods=900, freq="D")
    times = scale.times(list(days))
    assert (np.diff(times) > 0).all()
    found = pd.to_datetime(scale.dates(times, to_days=False), utc=bool(zone))
    # Between rows that are months apart, the day on which summer time began is not known.
    assert abs(found - days).max() <= pd.Timedelta(hours=1 if zone and unit != "hours" else 0)


def test_two_sets_at_one_instant_are_named_unless_they_agree():
    def warnings(events, **columns):
        return elapsed([0, 1, 1, 3], None, columns, events=events).warnings

    [named] = warnings([*reset(0, every=1), {"at": [2], "set": {"X": 5}}])
    assert 'At time 2, events[0] and events[1] set "X" to different values' in named.message
    by_rows = [{"when": "level", "set": {"X": "level"}}]
    assert "two rows of events[0]" in warnings(by_rows, level=[0, 4, 5, 0])[0].message
    assert not warnings(by_rows, level=[0, 4, 4, 0])
    assert not warnings([*reset(0, every=1), *reset(2), {"at": [2.5], "set": {"X": 5}}])


def test_a_number_and_a_constant_expression_stand_for_each_other():
    def loglik(n):
        reactions = [{"rate": "d*N", "change": {"N": n(-1)}}]
        job = {
            "kind": "loglik",
            "model": {
                "states": ["N"],
                "parameters": ["d"],
                "dynamics": "jump",
                "reactions": reactions,
            },
            "data": {"csv": "y\n5\n", "dt": n(1), "start": n(-1)},
            "initial": {"N": n(9)},
            "events": [{"at": [n(-1)], "every": "2*tau", "change": {"N": n(1)}}],
            "observe": {"y": {"of": n(0.8), "size": "N", "error": "binomial"}},
            "parameters": {
                "d": {"start": n(0.3), "lower": n(0), "range": [n(0.1), n(1)]},
                "tau": {"fixed": n(3)},
            },
            "method": {"budget": n(50), "starts": n(2)},
        }
        return psml_core.run(job).loglik

    p = 0.8 * math.exp(-0.3)
    expected = pytest.approx(math.log(math.comb(10, 5) * p**5 * (1 - p) ** 5))
    assert [loglik(lambda x: x), loglik(lambda x: f"sqrt(4)*({x})/2")] == [expected] * 2


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (
            {"events": reset(0, every="k"), "parameters": {"k": {"start": 1}}},
            'cannot depend on "k"',
        ),
        ({"events": reset(0, every="1 - 2")}, "events[0].every: must be above zero, not -1"),
        (
            {"method": {"max_step": "1/k"}},
            "method.max_step: must be a number, or an expression of numbers",
        ),
        ({"method": {"max_step": "1/0"}}, "division by zero"),
        ({"method": {"max_step": "0*3"}}, "method.max_step: must be greater than 0"),
        ({"method": {"substeps": "5/2"}}, "method.substeps: must be a valid integer"),
    ],
)
def test_what_is_not_a_usable_constant_is_refused(job, words):
    assert words in refusal(elapsed, [0, 1], None, **job)


@pytest.mark.parametrize(("unit", "every"), [("hours", "1 day"), ("days", 1), ("hours", "1 Month")])
def test_a_dose_keeps_its_local_hour_when_summer_time_ends(unit, every):
    step = "D" if every != "1 Month" else pd.DateOffset(months=1)
    doses = pd.date_range("2024-10-20 08:00", periods=12, freq=step, tz="Europe/Berlin")
    times = sorted([*doses, doses[0] + pd.Timedelta(hours=4)])
    listed = elapsed(times, unit, events=reset(*doses)).simulations.states["X"]
    assert xs(elapsed(times, unit, events=reset(doses[0], every=every))) == listed


def test_series_in_different_zones_share_instants_and_keep_their_own_dates():
    days = [f"2024-01-0{day}T00:00{zone}" for zone in ("+09:00", "-05:00") for day in (1, 2)]
    job = {"series": "id", "events": reset("2024-01-01T12:00Z")}
    result = elapsed(days, "days", {"id": list("aabb")}, **job)
    assert xs(result) == [0, 3 / 24, 0, 17 / 24]
    assert result.simulations.date == ["2024-01-01", "2024-01-02"] * 2


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC"])
def test_an_hourly_table_serves_daily_rows_when_summer_time_ends(zone):
    days = pd.date_range("2024-10-26", periods=4, freq="D", tz="Europe/Berlin")
    hours = pd.date_range(days[0], days[-1], freq="h")
    table = frame(hours.tz_convert(zone), c=hours.day + np.arange(len(hours)) * 1e-6)
    job = {"time": "t", "time_unit": "days", "initial": {"X": 0}, "covariates": table}
    result = psml_core.simulate(one_state("c", covariates=["c"]), frame(days), **job)
    assert result.simulations.states["X"] == pytest.approx([0, 26, 53, 81], abs=0.05)


@pytest.mark.parametrize("day", [1, 15, 30, 31])
def test_monthly_rows_keep_their_season_in_years(day):
    dates = pd.DatetimeIndex(
        [pd.Timestamp(2019, 1, day) + pd.DateOffset(months=n) for n in (0, 2, 6, 11)]
    )
    times = elapsed(dates, "years").simulations.time
    assert np.diff(times) == pytest.approx([2 / 12, 4 / 12, 5 / 12])
    assert times == pytest.approx(2019 + (dates.day_of_year - 1) / 365, abs=3 / 365)


@pytest.mark.parametrize("unit", ["days", "months"])
@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["2023-11-30", "2023-12-30"], ["2024-01-30", "2024-02-29", "2024-03-30"]),
        (["2023-01-28", "2023-02-28"], ["2023-03-28", "2023-04-28", "2023-05-28"]),
    ],
)
def test_a_forecast_keeps_to_the_rows_day_of_the_month(times, expected, unit):
    job = {"time": "t", "time_unit": unit, "initial": {"X": 0}, "observe": noisy(100)}
    result = psml_core.forecast(
        STOPWATCH, frame(times, y=0), step="1 month", horizon="3 months", **job
    )
    assert result.forecast.date == expected


def test_a_lag_may_be_in_words():
    assert xs(elapsed(MORNING, "hours", events=reset(MORNING[0], lag="90 minutes"))) == [0, 3.5]


def test_events_in_a_forecasts_horizon_are_checked_and_outlive_a_change_of_kind():
    job = {
        "kind": "forecast",
        "model": one_state("k", None, "k"),
        "data": {"csv": "t,y\n2024-01-01,0\n2024-01-02,1\n", "time": "t", "time_unit": "days"},
        "initial": {"X": 0},
        "observe": noisy(),
        "parameters": {"k": {"start": 0.5}},
        "events": [*reset("2024-01-05"), {"at": ["2024-01-05"], "set": {"X": 2}}],
    }
    warnings = {warning.code: warning for warning in psml_core.run(job).warnings}
    assert "At time 4 (2024-01-05), events[0] and events[1]" in warnings["set_twice"].message
    assert psml_core.preview(job).axes
    following = patched(job, warnings["few_values"].next_step.changes)
    assert psml_core.run(following).intervals["k"]
