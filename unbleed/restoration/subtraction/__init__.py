"""Stage 4: each side's page, masks and flags, at the size of its scan."""
