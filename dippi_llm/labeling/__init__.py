"""Getting labels from people. It stands on inference/, which draws the rows."""
