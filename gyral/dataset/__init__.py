"""Finding inputs, reading images and tables, naming and writing derivatives."""
