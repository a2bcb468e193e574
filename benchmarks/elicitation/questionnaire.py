"""Worth and coverage of three weighted toplines, from personas and 200 people's answers.

python -m benchmarks.elicitation.questionnaire DATA_FOLDER [MODEL] [DRAWS]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import dippi_llm as dl

HOW_OFTEN = ["Always", "Most of the time", "About half the time", "Some of the time", "Never"]
INTEREST = ["Very much interested", "Somewhat interested", "Not much interested"]
QUESTIONS = {
    "TrustGovernment": ("How often can you trust the federal government?", HOW_OFTEN),
    "TrustPeople": ("How often can you trust other people?", HOW_OFTEN),
    "CampaignInterest": ("How interested are you in the political campaigns?", INTEREST),
}
PERSONA = "You are an American in 2020. Party: {PartyID}. Education: {Education}."
RESPONDENTS, LABELS = 2000, 200


def main(folder: str, model: str = "local", draws: str = "100") -> None:
    survey = pd.read_csv(Path(folder, "anes2020_survey.csv"))
    survey = survey.dropna(subset=["PartyID", "Education", *QUESTIONS])
    survey = survey.sample(RESPONDENTS, random_state=0)
    for orders in (1, 2):
        prompts = {
            name: dl.Prompt(
                question + "\n{options}\nAnswer with a letter.",
                {option: place for place, option in enumerate(options)},
                system=PERSONA,
                prefill="Answer:",
                orders=orders,
            )
            for name, (question, options) in QUESTIONS.items()
        }
        for name, q in dl.elicit_distributions(survey, prompts, model).items():
            y = survey[name].map(prompts[name].labels).astype(float)
            truth, rng, found = np.average(y, weights=survey.Weight), np.random.default_rng(0), []
            for _ in range(int(draws)):
                data = survey[["Weight"]].assign(y=y.where(rng.permutation(len(y)) < LABELS))
                result = dl.infer("y ~ 1", data, q, weights="Weight", target="corpus")
                low, high = result.conf_int().iloc[0]
                errors = [one.params.item() - truth for one in (result.classical, result)]
                found.append([*np.square(errors), low <= truth <= high])
            alone, ours, coverage = np.mean(found, axis=0)
            print(f"{name}, {orders} orders: worth {alone / ours:.2f}, coverage {coverage:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
