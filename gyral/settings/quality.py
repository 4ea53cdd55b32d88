"""Options of the group overview."""

from gyral.settings.base import Options


class QualityOptions(Options):
    nuisance: tuple[str, ...] = ()
    """Columns of participants.tsv, such as age, whose effects are removed before sample
    homogeneity is measured."""
