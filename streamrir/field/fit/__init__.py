"""A field's posterior. `all_bands` has the model."""
