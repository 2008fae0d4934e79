"""Times of every kind become the same steps."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import projmcml_xr as pm
from projmcml_xr.labelled.space.clocks import readings
from projmcml_xr.labelled.space.numbered_times import Units
from projmcml_xr.labelled.space.timeline import Timeline

# The training times are these among a regular series, and the new ones those.
SEEN, NEW = [1, 2, 3, 6, 14], [0, 4, 14, 15, 27]
NONE = Units()


def learned(values, units=NONE):
    codes, found = readings("t", np.asarray(values))
    found = Timeline.of(pm.Time("t")).learned(Counter(found[code] for code in codes), units)
    return Timeline.from_json(json.loads(json.dumps(found.to_json())))


def dates(freq, calendar=None):
    options = {"calendar": calendar, "use_cftime": True} if calendar else {}
    return np.asarray(xr.date_range("2019-12-01", periods=28, freq=freq, **options))


def local(start, freq):
    """A series over a change of the clocks in Sydney."""
    return pd.date_range(start, periods=28, freq=freq, tz="Australia/Sydney").to_numpy(object)


def digits(freq, form):
    return pd.DatetimeIndex(dates(freq)).strftime(form).astype(int).values


MONTHS = dates("MS")
SERIES = {
    "years": (np.arange(1990, 2046, 2), "2,"),
    "rounded decimal years": (np.round(2000 + np.arange(28) / 12, 4), "0.0833"),
    "float32": ((2000 + np.arange(28) / 10).astype(np.float32), "0.1"),
    "days": (dates("D"), "1 day"),
    "weeks": (dates("7D"), "7 days"),
    "hours": (dates("6h"), "6 hours"),
    "first of the month": (MONTHS, "1 month"),
    "last of the month": (dates("ME"), "1 month"),
    "middle of the month": (MONTHS + (dates("ME") - MONTHS) / 2, "1 month"),
    "quarters": (dates("QS"), "3 months"),
    "new year's days": (dates("YS"), "1 year"),
    "no leap years": (dates("MS", "noleap"), "1 month"),
    "days of 360": (dates("10D", "360_day"), "10 days"),
    "durations": (np.arange(28) * np.timedelta64(90, "m"), "1.5 hours"),
    "text": (np.datetime_as_string(MONTHS, "D").astype(object), "1 month"),
    "Python's dates": (pd.DatetimeIndex(MONTHS).date, "1 month"),
    "periods": (np.asarray(pd.period_range("2020-01", periods=28, freq="M")), "1 month"),
    "local midnights in spring": (local("2022-09-28", "D"), "1 day"),
    "local midnights before the autumn": (local("2022-03-12", "D"), "1 day"),
    "local months": (local("2022-01-01", "MS"), "1 month"),
    "an hour that is repeated": (local("2022-04-03", "h"), "1 hour"),
    "text with offsets": (local("2022-04-03", "h").astype(str).astype(object), "1 hour"),
    "Python's times": (np.array([each.to_pydatetime() for each in local("2022-10-02", "h")]), "1 hour"),
    "digits of months": (digits("MS", "%Y%m"), "1 month"),
    "digits of weeks": (digits("7D", "%G%V"), "7 days"),
    "digits of days": (digits("5D", "%Y%m%d").astype(float), "5 days"),
    "digits of days of the year": (digits("8D", "%Y%j"), "8 days"),
    "digits of hours": (digits("6h", "%Y%m%d%H"), "6 hours"),
    "Julian days": (2459001 + np.arange(28), "1,"),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_regular_series_has_whole_steps(name):
    values, step = SERIES[name]
    timeline = learned(values[SEEN])
    assert timeline.steps == (0, 1, 2, 5, 13)
    np.testing.assert_array_equal(timeline.read(values[NEW], NONE), [-1, 3, 13, 14, 26])
    assert f"One step is {step}" in timeline.note


def test_uneven_times_keep_their_gaps():
    timeline = learned([3.0, 5.0, 10.0])
    np.testing.assert_array_equal(timeline.read(np.array([10, 4, np.nan, 3]), NONE), [3.5, 0.5, np.nan, 0])
    assert timeline.law.parameters[0].transform.low == 0  # a negative rho has no fractional power


def test_a_date_between_months_lies_between_steps():
    found = learned(MONTHS[:4]).read(np.array(["2020-01-16T12", "NaT"], "datetime64[s]"), NONE)
    np.testing.assert_allclose(found, [1.5, np.nan])


def test_cftime_of_the_usual_calendar_is_the_same_as_numpy():
    np.testing.assert_array_equal(
        learned(dates("D")[SEEN]).read(dates("D", "standard")[NEW], NONE), [-1, 3, 13, 14, 26]
    )


@pytest.mark.parametrize("freq", ["h", "D", "MS"])
@pytest.mark.parametrize("zone", ["UTC", "America/St_Johns"])
def test_an_instant_has_one_step_in_every_zone(freq, zone):
    values = local("2022-04-01", freq)
    moved = np.array([each.tz_convert(zone) for each in values])
    for fitted, new in (values, moved), (moved, values):
        np.testing.assert_array_equal(learned(fitted[SEEN]).read(new[NEW], NONE), [-1, 3, 13, 14, 26])


def test_months_need_no_zone():
    np.testing.assert_array_equal(learned(MONTHS).read(local("2019-12-01", "MS"), NONE), np.arange(28))


def test_a_timeline_stored_without_zones_reads_each_clock_as_it_stands():
    stored = learned(dates("h")).identity
    np.testing.assert_array_equal(Timeline.from_json(stored).read(local("2019-12-01", "h"), NONE), range(28))


# The second of December and the noon after it, as dates or as durations since the first.
DAYS, SINCE = Units("days"), Units("days since 2019-12-01")
AS_DATES = np.array(["2019-12-02T00", "2019-12-02T12"], "M8[s]")


@pytest.mark.parametrize(
    ("fitted", "fitted_units", "given", "units"),
    [
        (np.arange(4), DAYS, [24, 36], Units("hours")),
        (np.arange(4), DAYS, [1, 1.5], Units("day")),
        (np.arange(4), DAYS, [1, 1.5], NONE),
        (np.arange(4), Units("years"), [1, 1.5], Units("Year")),
        (np.arange(4), DAYS, AS_DATES - dates("D")[0], NONE),
        (dates("D") - dates("D")[0], NONE, [1440, 2160], Units("min")),
        (np.arange(4), SINCE, [0, 12], Units("hours since 2019-12-02")),
        (np.arange(4), SINCE, [2, 14], Units("hours since 2019-12-02 00:00 +02:00")),
        (np.arange(4), SINCE, AS_DATES, NONE),
        (dates("D"), NONE, [2, 2.5], Units("days since 2019-11-30")),
        (dates("D", "360_day"), NONE, [31, 31.5], Units("days since 2019-11-01", "360_day")),
    ],
)
def test_numbers_are_converted_by_their_units(fitted, fitted_units, given, units):
    np.testing.assert_allclose(learned(fitted, fitted_units).read(np.array(given), units), [1, 1.5])


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (Units("years"), Units("months")),
        (Units("years"), DAYS),
        (DAYS, SINCE),
        (SINCE, Units(SINCE.text, "noleap")),
        (Units("months since 1960-01-01"), Units("months since 1970-01-01")),
    ],
)
def test_units_that_cannot_be_converted_are_refused(fitted, given):
    with pytest.raises(pm.DataError, match=f"fitted to numbers in '{fitted.text}'"):
        learned([1, 2], fitted).read(np.array([3]), given)


def test_numbers_with_units_of_time_are_not_read_by_their_digits():
    assert learned([202011, 202012, 202101], Units("seconds")).steps == (0, 1, 90)


@pytest.mark.parametrize(("days", "steps"), [(1, []), (-2, []), (45, [1 + 1.48 / 12]), (-397, [-1 / 12])])
def test_a_stray_row_has_no_say_in_the_step(days, steps):
    values = np.repeat(dates("YS")[:4], 12)
    values[15] += np.timedelta64(days, "D")
    timeline = learned(values)
    assert "One step is 1 year" in timeline.note
    np.testing.assert_allclose(timeline.steps, sorted([0, 1, 2, 3, *steps]), atol=0.005)
    assert set(timeline.read(values, NONE)) == set(timeline.steps)
    assert timeline.law.parameters[0].transform.low == -1


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        (MONTHS, np.array([2020]), "holds numbers, but the model was fitted to dates"),
        (MONTHS, dates("MS", "noleap"), "noleap calendar.*convert_calendar"),
        (MONTHS, np.array(["1/2/2020"], object), "'1/2/2020', that is no date"),
        (dates("h"), local("2020", "h"), "has a time zone, but"),
        (local("2020", "h"), dates("h"), "has no time zone, but"),
        (np.array(["2020-01-01T05:00Z", "2020-01-02"], object), MONTHS, "mixes dates"),
        ([202011, 202012], np.array([202013]), "form YYYYMM at the fit, and 202013 is no such date"),
        ([1, 2], np.array([np.inf]), "infinite"),
        ([1, 2], np.array([True]), "type bool"),
        ([7, 7], np.array([7]), "is 7 in all the rows"),
    ],
)
def test_a_time_that_cannot_be_read_is_refused(fitted, given, message):
    with pytest.raises(pm.DataError, match=message):
        learned(fitted).read(given, NONE)
