"""Step 1. From a prompt and a table to the distinct messages that need an answer."""
