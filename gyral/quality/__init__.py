"""Study-wide quality control: how alike people are, and whom to look at first."""
