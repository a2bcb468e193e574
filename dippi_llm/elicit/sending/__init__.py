"""Step 5. Getting the replies that the cache lacks: live, or through the Batch API."""
