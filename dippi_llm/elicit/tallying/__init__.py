"""Step 7. Adding up the rows' answers into Q, and what was spent on them."""
