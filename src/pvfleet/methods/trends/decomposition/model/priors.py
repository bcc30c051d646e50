"""What the model assumes before it sees the data. A size is the standard deviation of a normal prior around zero.

Sizes are natural logarithms of the yield, so 0.01 is 1 %.
"""

YEAR_DAYS = 365.25

SEASONS_REPEAT_DAYS = 1.5 * YEAR_DAYS
"""Usable days must span this many days for the trend model to give a rate, of a plant or of an inverter. Only then are
enough seasons seen twice to tell their shape from a trend."""

# The smooth terms.
UNCONSTRAINED = 1.0  # so wide that the data alone decides
SEASON = 0.03  # reflection and spectrum swing by a few percent
# The k-th harmonic's prior is SEASON / k ** this. A measured yield is smooth, and the error of a sky model is not.
SMOOTH_SEASON, ROUGH_SEASON = 2, 1
HARMONICS = 10  # shade and reflection change within weeks around the solstices
WEATHER = 0.03  # per standard deviation of a weather variable
WEATHER_OVER_ITS_SWING = 3  # the change of that slope over the year gets a prior this many times narrower
EARLY_LOSS = 0.015  # light-induced degradation is 1 to 3 %
EARLY_LOSS_DAYS = (45.0, 180.0)  # it takes weeks, or, where heat drives it, the better part of a year
RATE_CHANGE = 0.007  # per year, from one year to the next: as much as a typical rate itself
STRAIGHT, WITH_EARLY_LOSS, WITH_RATE_CHANGES = 0.7, 0.2, 0.1  # probabilities; most histories are one line
# No plant gains or loses much faster. This only weighs explanations against each other, and moves no estimate.
PLAUSIBLE_SLOPES = (-0.03, 0.008)  # per year
IMPLAUSIBLE_SCALE, IMPLAUSIBLE_FREEDOM = 0.004, 8  # of the Student t tail beyond that range

# Noise. The sizes of white and weather noise are fitted.
WEATHER_DAYS = 2.5  # spectrum and sky temperature stay alike while a weather system passes
WANDER_DAYS = 90.0  # soiled sensors, haze and vegetation stay for about a season
WANDER_LEVELS = (0.05, 0.15, 0.3, 0.5, 0.8, 1.3, 2.1, 3.4, 6.0)  # times the daily noise; all are equally likely
LEAST_NOISE = 3e-4  # no instrument repeats better

# Jumps.
LASTING_PER_YEAR = 0.1  # a plant loses strings, grows or gets another sensor about once a decade
REPAIRED_PER_YEAR = 0.1  # as many faults are undone in full
REPAIR_DAYS = (10.0, 550.0)  # the wait for a repair is uniform on a logarithmic scale between these
PASSING_PER_YEAR = 0.5  # of each kind; dust storms, washes and soiled sensors are far more common
JUMPS_EXCUSED = 2  # significant jumps beyond this number raise the plant's rates of passing and repaired ones
TOO_RESTLESS = 3.0  # times the typical rate of significant jumps; among so many, some make a sawtooth by chance
JUMP = 0.03  # a few strings, or a sensor's calibration; a jump that is clearly larger sets its scale itself
SMALLEST_STEP = 0.007
"""A detected step change that lasts is listed only if it is at least this share of the output. A smaller one is within
what sensors and seasons do."""
FADING_DAYS = 45.0  # about the time between rains
DATE_UNCERTAINTY_DAYS = 10.0  # a candidate stands for the jumps of about this many days
SERVICED = 0.05  # the odds that a slow drift is reset every few years, and is large enough to see
SERVICE_YEARS = (1, 2, 3)  # sensors are recalibrated, and plants washed, by the calendar
SERVICE_SLACK_DAYS = 45.0  # a service may be early or late by this, times the square root of those years
LONE_WASH = 0.005  # against a lasting step, the odds that a step up ends a loss that grew since the first day

# Soiling. How far soiling intervals differ from each other is fitted.
LEVELS_OFF_DAYS = 500.0  # wind and dew take off more as more lies there
LEFT_BY_CLEANING = 0.15  # the mean share that whole cleanings leave; rain takes off most
WASH_LEAVES = 0.2  # of what a rain leaves
CLEANINGS_PER_DAY = 0.04  # rain that cleans comes about monthly
POOR_CLEANINGS = 0.1  # the share of cleanings that leave much behind
POOR_CLEANINGS_IN_GAPS = 0.5  # the same share after a long gap in the data
CLEANINGS_DIFFER = 0.08  # in the share of the loss that they leave
RATES_DIFFER = 0.5  # between soiling intervals, as a share of the mean rate
LONG_GAP_DAYS = 20.0  # a longer gap may hide any cleaning
SEASONAL_SLOPE = 1e-4  # per day; what the season does to a history too short to fit it
SOILING_SLOPE_Z = (1.8, 3.0)
"""The probability that a plant soils rises from 0 to 1 as the median daily decline of its yield, less the trend, goes
between these numbers of standard errors. Clean simulated plants stay below the first."""
SOILING_JUMP_Z = (1.1, 2.1)
"""The probability that a plant soils rises from 0 to 1 as the excess of jumps up over jumps down goes between these
numbers of standard errors. Clean simulated plants stay below the first."""
SOILING_RAIN_Z = (2.2, 3.5)
"""The probability that a plant soils rises from 0 to 1 as the mean rise of its yield across heavy rains after dry
periods goes between these numbers of standard errors."""
DRY_PERIOD_DAYS = 10.0
"""The rise of the yield at a rain counts as a sign of soiling only after more than this many dry days."""
RAIN_MM = (0.2, 1.0, 5.0)
"""These depths in mm stand for a dry day, a wet day and heavy rain, when a rain gauge helps to find cleanings."""
RAIN_ODDS = (0.1, 1.0, 8.0)
"""The odds of a cleaning are multiplied by these factors on a dry day, on a wet day and after heavy rain. The first is
above zero because a wash needs no rain."""
UNSEEN_Z = 2.0
"""For `unseen_loss`, the rate of soiling may exceed what the days show by this many standard errors."""
