"""Step 2. Which model answers: a server and its key, or a GGUF file in this process."""
