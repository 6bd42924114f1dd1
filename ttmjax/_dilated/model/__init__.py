"""Models and baths as descriptions, with the checks on them. Nothing here solves one."""
