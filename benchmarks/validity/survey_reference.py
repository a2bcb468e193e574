"""method="classical" under the ANES 2020 design, against R's survey package (needs Rscript)."""

import argparse
import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import dippi_llm as dl

MODELS = [
    ("trump ~ 1", "linear", "gaussian"),
    ("trump ~ Age + female", "linear", "gaussian"),
    ("trump ~ Age + female", "logistic", "quasibinomial"),
    ("Age ~ trump + female", "poisson", "quasipoisson"),
]
R_PROGRAM = """
suppressMessages(library(survey))
given <- commandArgs(TRUE)
design <- svydesign(~VarUnit, strata = ~Stratum, weights = ~Weight, nest = TRUE,
                    data = read.csv(given[1]))
fit <- svyglm(as.formula(given[2]), design, family = given[3], epsilon = 1e-13)
cat(sprintf("%.15g %.15g\\n", coef(fit), SE(fit)))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    survey = pd.read_csv(parser.parse_args().data / "anes2020_survey.csv")
    survey = survey.dropna(subset=["Age", "Gender", "VotedPres2020_selection"])
    survey = survey[["Weight", "Stratum", "VarUnit", "Age"]].assign(
        trump=(survey["VotedPres2020_selection"] == "Trump") * 1.0,
        female=(survey["Gender"] == "Female") * 1.0,
    )
    design = {"weights": "Weight", "strata": "Stratum", "clusters": "VarUnit"}
    with tempfile.TemporaryDirectory() as folder:
        file, program = Path(folder, "survey.csv"), Path(folder, "fit.R")
        program.write_text(R_PROGRAM)
        for labels in (len(survey), 1000):
            kept = np.random.default_rng(0).permutation(len(survey)) < labels
            data = survey.assign(trump=survey["trump"].where(kept))
            data.to_csv(file, index=False)
            for formula, family, r_family in MODELS:
                ours = dl.infer(formula, data, None, family=family, method="classical", **design)
                command = ["Rscript", program, file, formula, r_family]
                theirs = np.loadtxt(io.BytesIO(subprocess.check_output(command)), ndmin=2)
                factor = np.sqrt((labels - 1) / (labels - len(theirs)))
                print(
                    f"{labels} labels, {family}, {formula}: largest relative difference "
                    f"{np.abs(ours.params / theirs[:, 0] - 1).max():.0e} in estimates, "
                    f"{np.abs(ours.bse / theirs[:, 1] - 1).max():.0e} in standard errors, "
                    f"{np.abs(ours.bse / factor / theirs[:, 1] - 1).max():.0e} without our factor"
                )


if __name__ == "__main__":
    main()
