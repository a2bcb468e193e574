"""From a formula and a table to checked arrays. Nothing here needs Q."""
