"""Options for T2w and FLAIR images, white-matter hyperintensities, strokes and tumours."""

from typing import Literal, Self

from pydantic import model_validator

from gyral.settings.base import InputPath, Options


class LesionOptions(Options):
    """Further contrasts and lesions."""

    contrasts: tuple[Literal["T2w", "FLAIR"], ...] = ("T2w", "FLAIR")
    """The images to use besides the T1w, where a session has them."""
    remove_dura: bool = True
    """Use a T2w or FLAIR with voxels of at most 1.5 mm to keep dura out of the cortex."""
    wmh: Literal["correct", "measure", "off"] = "correct"
    """What to do about white-matter hyperintensities: find them and count them as white matter,
    only find and measure them, or nothing."""
    wmh_mask: InputPath | None = None
    """Your own mask of hyperintensities, in the T1w's world space; it replaces the detection. The
    path takes the placeholders of `anatomy.mask`. Without it, a `*_label-WMH_mask.nii[.gz]` beside
    the T1w is used."""
    wmh_model: InputPath | None = None
    """A detector made by `group --train-wmh`, to use in place of the untrained one."""
    mask: InputPath | None = None
    """The mask of a stroke, tumour or resection, in the T1w's world space. The path takes the
    placeholders of `anatomy.mask`. Without it, a `*_label-lesion_roi` or `*_label-L_mask` beside
    the T1w is used."""

    @model_validator(mode="after")
    def _model_can_be_used(self) -> Self:
        if self.wmh_model and (self.wmh == "off" or "FLAIR" not in self.contrasts):
            raise ValueError('wmh_model needs "FLAIR" among the contrasts, and wmh not "off"')
        return self
