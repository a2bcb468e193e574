"""Step 6. The cache: its entries on disk, its export file, and the public view of both."""
