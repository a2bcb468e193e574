"""From a Qualtrics export and a codebook to a weighted table of codes by subgroup.

The survey is made up, so the true shares are known. Its two files, the table and the chart are
written to the current folder.

    python examples/code_a_survey.py [MODEL]
"""

import json
import sys

import numpy as np
import pandas as pd

import dippi_llm as dl

QUESTION = "What should we improve about the bus service?"
CODEBOOK = [
    ("price", "The cost of tickets or passes.", "It costs too much."),
    ("delays", "Buses that are late or slow.", "It never comes on time."),
    ("dirt", "Buses or stops that are not clean.", "There is litter everywhere."),
    ("staff", "How drivers treat passengers.", "The driver shouted at me."),
]
ANSWERS = {
    "price": ["Tickets are too expensive.", "Lower the price.", "I cannot afford the fare."],
    "delays": ["The bus is always late.", "Too many delays.", "I wait half an hour."],
    "dirt": ["The seats are dirty.", "Clean the buses.", "It smells terrible."],
    "staff": ["The drivers are rude.", "Friendlier staff, please.", "Nobody helps with my pram."],
}
SHARES = {"country": [0.2, 0.55, 0.1, 0.15], "town": [0.4, 0.2, 0.25, 0.15]}


def write_made_up_files(rng: np.random.Generator, size: int = 1500) -> None:
    area = rng.choice(list(SHARES), size)
    code = np.array([rng.choice(list(ANSWERS), p=SHARES[one]) for one in area])
    # One answer in eight gives its reason too vaguely for any model.
    text = [rng.choice(ANSWERS[one]) if rng.random() < 7 / 8 else "The usual." for one in code]
    survey = pd.DataFrame(
        {
            "ResponseId": [f"R_{number}" for number in range(size)],
            "Q1": area,
            "Q2": rng.integers(16, 85, size),
            "Q3": text,
            # The country was oversampled, so each answer from a town stands for more people.
            "weight": np.where(area == "town", 3, 1) * rng.uniform(0.7, 1.3, size).round(2),
            "topic": np.where(rng.permutation(size) < 200, code, ""),
        }
    )
    wording = ["Response ID", "Where do you live?", "How old are you?", QUESTION, "weight", "topic"]
    ids = [json.dumps({"ImportId": name}, separators=(",", ":")) for name in survey]
    header = pd.DataFrame([wording, ids], columns=survey.columns)
    pd.concat([header, survey]).to_csv("export.csv", index=False)
    codebook = pd.DataFrame(CODEBOOK, columns=["code", "definition", "examples"])
    codebook.to_excel("codebook.xlsx", index=False)


write_made_up_files(np.random.default_rng(0))
model = sys.argv[1] if len(sys.argv) > 1 else "local"

survey = dl.read_table("export.csv", label="topic", text="Q3")
survey = survey.rename(columns={"Q1": "area", "Q2": "age"})
prompt = dl.Prompt.from_codebook("codebook.xlsx", question=QUESTION)
q = dl.elicit_distributions(survey, prompt, model, text="Q3")

shares = dl.infer(
    "topic ~ 1", survey, q, family="shares", by="area", weights="weight", subset="age >= 18"
)
print(dl.results_table(shares, "topics.xlsx"))
shares.plot(kind="bar").figure.savefig("topics.png")
print(dl.results_table(shares.differences().adjust("holm"), stars=True))
print(dl.results_table(shares.validation()))
print("The true shares:", pd.DataFrame(SHARES, list(ANSWERS)), sep="\n")
