"""A term's outcomes by plain pandas, one run at a time, sharing no code with the product."""

import numpy as np
import pandas as pd
from pandas.tseries.holiday import (
    AbstractHolidayCalendar,
    Holiday,
    USLaborDay,
    USMemorialDay,
    USThanksgivingDay,
    sunday_to_monday,
)


class Nerc(AbstractHolidayCalendar):
    rules = (
        Holiday("New Year", month=1, day=1, observance=sunday_to_monday),
        USMemorialDay,
        Holiday("Independence", month=7, day=4, observance=sunday_to_monday),
        USLaborDay,
        USThanksgivingDay,
        Holiday("Christmas", month=12, day=25, observance=sunday_to_monday),
    )


def ercot_classes(begins):
    """The class of each hour, from the local times at which they begin."""
    days = begins.normalize()
    holidays = Nerc().holidays(days.min(), days.max())
    is_working_day = (days.day_of_week < 5) & ~days.isin(holidays)
    is_peak = (begins.hour >= 6) & (begins.hour < 22)
    return np.select([is_peak & is_working_day, is_peak], ["PeakWD", "PeakWE"], "Off-peak")


def outcome_means(hourly, time_of_use, day_count, part=slice(None)):
    """The mean of a series over its class's hours, in a `part` of each run of `day_count` days."""
    days = hourly.index.normalize().unique()
    own = hourly if time_of_use == "24H" else hourly[ercot_classes(hourly.index) == time_of_use]
    by_day = own.groupby(own.index.normalize()).agg(["sum", "count"]).reindex(days, fill_value=0)
    means = []
    for start in range(len(days)):
        run = by_day.iloc[(start + np.arange(day_count)[part]) % len(days)]
        means.append(run["sum"].sum() / run["count"].sum())
    return np.array(means)


def persistent_prices(rng, first, last, points):
    """Hourly prices at some points, whose differences last for weeks."""
    begins = pd.date_range(first, pd.Timestamp(last) + pd.Timedelta(hours=23), freq="h")
    daily = pd.DataFrame(rng.normal(0, 12, (len(begins) // 24, len(points)))).ewm(span=15).mean()
    price = (
        30 + np.repeat(daily.to_numpy(), 24, axis=0) + rng.normal(0, 4, (len(begins), len(points)))
    )
    return pd.DataFrame(price.round(2), index=begins, columns=points)
