"""Getting the replies that the cache lacks: live, from a cluster, or through the Batch API."""
