"""Group statistics on arrays: designs, linear models and inference."""
