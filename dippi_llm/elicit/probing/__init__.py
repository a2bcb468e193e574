"""Step 3. Learning what the server can do, and so which method will be used."""
