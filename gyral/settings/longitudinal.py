"""Options of the longitudinal stream."""

from typing import Literal

from gyral.settings.base import InputPath, Options

LongitudinalModel = Literal["plasticity", "ageing", "development"]


class LongitudinalOptions(Options):
    """Several visits of one person."""

    enabled: Literal["auto"] | bool = "auto"
    """Process a person's visits together. "auto" does so for those with a T1w in several sessions;
    true also for those with one, so that a whole study is processed alike; false treats every
    session independently."""
    model: LongitudinalModel = "ageing"
    """How visits reach MNI space: by one shared warp (plasticity, for weeks), by that and a smooth
    warp between the visits (ageing), or each by its own (development, for growing heads)."""
    times: InputPath | None = None
    """A table with `participant_id`, `session_id` and the time of each visit, or a group model
    file whose tables hold them. Unset, each participant's `sessions.tsv`."""
    time_column: str | None = None
    """The column of the times: dates, or numbers in years unless its name says days, weeks or
    months. Unset, the first of `years`, `months`, `weeks`, `days`, `acq_time` and `age`."""
