"""Words that make a request of our own new, so that no gateway answers it from its cache."""

import secrets

# Random digits or letters could look like an account number or a rude word to a content filter.
_WORDS = ("tree", "cloud", "river", "stone", "leaf", "sand", "hill", "rain", "lake", "moon")


def fresh_words() -> str:
    return " ".join(secrets.choice(_WORDS) for _ in range(8)) + "."
