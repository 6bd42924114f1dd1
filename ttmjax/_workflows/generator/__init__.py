"""The effective generator: the equation without memory that holds at long times."""
