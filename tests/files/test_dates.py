"""Dates with an era, in every reader that takes times."""

import pytest
from numpy.testing import assert_allclose

import dme_jax as dme

VALUES = [0.1, 0.2, 0.4]  # From the oldest sample to the latest.


@pytest.fixture(params=["table", "schedule", "paleots", "design"])
def read(request, saved):
    """Read three dated samples, and give their generations and their values in that order."""

    def rows(header, pattern, dates):
        lines = (pattern.format(*row, i=i) for i, row in enumerate(zip(dates, VALUES, strict=True)))
        return saved("\n".join([header, *lines]))

    def read(name, dates, **options):
        options["generation_time"] = 25
        if request.param == "table":
            series = dme.read_observations(rows(f"{name},freq", "{},{}", dates), **options)
            return series.times, series.frequency
        if request.param == "schedule":
            steps = dme.read_schedule(rows(f"{name},rain", "{},{}", dates), "rain", **options)
            return [0, *steps.at], steps.values
        if request.param == "paleots":
            series = dme.read_paleots(rows(f"{name},mm,vv,nn", "{},{},1,9", dates), **options)
            return series.times, series.trait_mean
        pools = saved("2 5 A 9:1:0:0:0:0 8:2:0:0:0:0 6:4:0:0:0:0\n".replace(" ", "\t"), "a.sync")
        design = rows(f"{name},note", "{},x{i}", dates)
        series = dme.read_sync(pools, design=design, sites="2:5", **options).observations
        return series.times, series.frequency

    return read


@pytest.mark.parametrize(
    ("name", "dates", "options"),
    [
        ("Date (BCE)", [3000, 2000, 500], {}),
        ("Year (B.C.)", [3000, 2000, 500], {"ages": True}),
        ("calBC", [3000, 2000, 500], {}),
        ("DateBCE", [-3000, -2000, -500], {"ages": False}),
        ("Date (BCE)", [2000, 1000, -500], {"ages": True}),
        ("Year (BC/AD)", [-2000, -1000, 500], {}),
        ("date_BCE_CE", [3000, 2000, 500], {"ages": True}),
        ("Year AD", [-600, 400, 1900], {}),
        ("Date mean in BP in years before 1950 CE [OxCal mu]", [2450, 1450, -50], {}),
    ],
)
def test_the_era_gives_the_direction(read, name, dates, options):
    times, values = read(name, dates, **options)
    assert_allclose(times, [0, 40, 100])
    assert_allclose(values, VALUES)


@pytest.mark.parametrize(
    ("name", "dates", "options", "message"),
    [
        ("Date (BC/AD)", [-2000, -1000, 500], {"ages": True}, "calendar years.*Leave it out"),
        ("Year (CE)", [200, 900, 1500], {"ages": True}, "calendar years.*Leave it out"),
        ("Date (BCE)", [3000, 2000, 500], {"ages": False}, "years BC.*Leave it out"),
        ("Date (BCE)", [-500, 400, 1200], {}, "some are negative. Set `ages`"),
        ("Date (BC/AD)", [1500, 900, 200], {}, "two eras.*Set `ages`"),
    ],
)
def test_a_doubtful_direction_is_a_question(read, name, dates, options, message):
    with pytest.raises(ValueError, match=message):
        read(name, dates, **options)


@pytest.mark.parametrize(
    ("name", "dates", "options"),
    [("Year (AD)", [900, 1500, 3900], {}), ("Year", [-1950, -300, 1200], {"ages": True})],
)
def test_a_date_in_the_future_is_doubted(read, name, dates, options):
    with pytest.warns(UserWarning, match="AD 3900, in the future"):
        read(name, dates, **options)


def test_eras_in_the_headers_of_a_wide_table(saved):
    path = saved("p_500BC,p_3000BC\n0.4,0.1\n")
    series = dme.read_observations(path, frequency="p_{time}BC", generation_time=25)
    assert_allclose(series.times, [0, 100])
    assert_allclose(series.frequency, [0.1, 0.4])


def test_a_backcross_is_no_era(saved):
    series = dme.read_observations(saved("BC generation,freq\n1,0.1\n2,0.4\n"), time=1)
    assert_allclose(series.frequency, [0.1, 0.4])
    with pytest.raises(ValueError, match="Set `ages`"):
        dme.read_observations(saved("BC,freq\n1,0.1\n2,0.4\n"), time=1, generation_time=1)
