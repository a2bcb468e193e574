"""A language model whose true distribution over answers is known."""

import json
import math
import random
import re
import zlib
from collections import defaultdict

_WARM = re.compile(r"\b(love\w*|great|perfect\w*|wonderful|excellent|beautiful|thanks?|lovely)\b")
_COLD = re.compile(r"\b(hate\w*|awful|terrible|poor\w*|broke\w*|dull|returned|cheap|bad)\b")


def guess_answers(message):
    """A distribution over the answers that a message seems to allow, leaning with its tone."""
    question = message.partition("\n\nInstead of one answer")[0]
    labels = _labels_named_in(message)
    lowered = question.lower()
    tone = len(_WARM.findall(lowered)) - len(_COLD.findall(lowered))
    noise = zlib.crc32(question.encode()) / 2**32 - 0.5
    centre = 0.5 + 0.5 * math.tanh(0.7 * tone + noise)
    weights = [math.exp(-12 * (i / (len(labels) - 1) - centre) ** 2) for i in range(len(labels))]
    return {label: weight / sum(weights) for label, weight in zip(labels, weights, strict=True)}


def _labels_named_in(message):
    if (keys := stated_keys(message)) and "p50" not in keys:
        return keys
    if listed := re.search(r"one of these: (.*)\.$", message):
        return listed[1].split(", ")
    if scale := re.search(r"from (\d+)\b[^.?]*? to (\d+)\b", message):
        return [str(number) for number in range(int(scale[1]), int(scale[2]) + 1)]
    if listed := re.search(r"(?:Answer(?: with)?:?|word:) ((?:\w+, )*\w+),? or (\w+)", message):
        return [*listed[1].split(", "), listed[2]]
    return ["1", "2", "3", "4", "5"]


def stated_keys(message):
    """The keys of the JSON that a message asks for, if it does."""
    shape = message.partition("JSON of this form: ")[2]
    return list(json.loads(shape.replace("...", "0"))) if shape else []


def stated(answers, keys):
    if "p50" not in keys:
        return json.dumps({key: answers.get(key, 0) for key in keys})
    quantiles, total = {}, 0
    for answer in sorted(answers, key=float):
        total += answers[answer]
        quantiles |= {
            k: float(answer) for k in keys if k not in quantiles and total >= int(k[1:]) / 100
        }
    return json.dumps(quantiles)


def by_word(text):
    """Tokens like OpenAI's: whole words, and digits in runs of three."""
    return re.findall(r" ?[^\W\d]+|\d{1,3}|.", text, re.DOTALL)


def by_digit(text):
    """Tokens like a small open model's: single digits, and words in pieces."""
    return re.findall(r" ?[^\W\d]{1,4}|.", text, re.DOTALL)


def generate(answers, tokenize, begun, limit, rng: random.Random):
    """Sample up to `limit` tokens after the text `begun`, each with its alternatives."""
    paths = []
    for text, probability in answers.items():
        tokens = tokenize(text)
        starts = ["".join(tokens[:count]) for count in range(len(tokens) + 1)]
        if begun in starts:
            paths.append((tokens[starts.index(begun) :], probability))
    steps = []
    while paths and len(steps) < limit:
        masses = defaultdict(float)
        for tokens, probability in paths:
            masses[tokens[0] if tokens else ""] += probability
        token = rng.choices(list(masses), list(masses.values()))[0]
        total = sum(masses.values())
        steps.append((token, {other: mass / total for other, mass in masses.items() if mass}))
        if not token:
            return steps, "stop"
        paths = [(tokens[1:], p) for tokens, p in paths if tokens[:1] == [token]]
    return steps, "length" if paths else "stop"


def codes_stated(codebook, message):
    """If a message asks for codes in JSON: those whose names stand in its text."""
    text, asks, _ = message.rpartition("JSON that maps the codes' names")
    if not asks:
        return None
    names = re.findall(r"^- ([^:\n]+)", codebook, re.MULTILINE)
    found = [name for name in names if name.lower() in text.rpartition("\n\n")[0].lower()]
    if "every code" in text:
        return json.dumps(dict.fromkeys(found, 0.9))
    return json.dumps(dict.fromkeys(found or names[:4], 1 / len(found or names[:4])))
