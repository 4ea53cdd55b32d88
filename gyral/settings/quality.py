"""Options of the group overview."""

from gyral.settings.base import InputPath, Options


class QualityOptions(Options):
    nuisance: tuple[str, ...] = ()
    """Columns of participants.tsv, such as age, whose effects are removed before sample
    homogeneity is measured."""
    defect_norms: InputPath | None = None
    """The `defect_norms.npz` of another study's overview, against which surface defects are scored
    in place of this study's own quartiles."""
