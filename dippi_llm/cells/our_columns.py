"""The columns that we add to users' tables (docs/formats.md)."""

OUR_PREFIX = "dippi_"
# Those of a labeling sheet.
MARK, PROBABILITY, ROW_ID = "to_label", "label_probability", OUR_PREFIX + "row"
# Never saved: it tells a study which rows are no part of the population.
HAS_TEXT = OUR_PREFIX + "has_text"
