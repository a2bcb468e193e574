"""The size and power of `joint_test` on a factor, beside ANOVA on the labels."""

import numpy as np
import pandas as pd
from scipy import stats

import dippi_llm as dl
from benchmarks import common

ROWS = 2000
# Levels, labels, whether the levels' shares are equal, and the kind of label.
SETTINGS = [
    (4, 100, True, "number"),
    (10, 200, False, "number"),
    (10, 200, True, "yes or no"),
    (30, 400, True, "number"),
    (30, 400, True, "yes or no"),
    (50, 400, True, "number"),
    (50, 600, True, "yes or no"),
    (50, 800, False, "number"),
]


def run(setting: tuple, has_effect: bool, draws: int, seed: int) -> list[dict]:
    levels, labels, is_even, kind = setting
    rng, rejections = np.random.default_rng([seed, levels, labels, has_effect]), []
    shares = np.ones(levels) if is_even else 1 / np.arange(4, levels + 4)
    effect = has_effect * 2 * levels**0.25 / labels**0.5
    for _ in range(draws):
        level = rng.choice(levels, ROWS, p=shares / shares.sum())
        trait = rng.normal(size=ROWS) + effect * (-1.0) ** level
        y = trait + 0.5 * rng.normal(size=ROWS)
        data = pd.DataFrame({"y": y if kind == "number" else (y > 0.4) * 1.0, "level": level})
        data = common.keep_labels(data, labels)
        q = dl.Distributions.from_points(trait + 0.3 * rng.normal(size=ROWS))
        try:
            result = dl.infer("y ~ C(level)", data, q)
            tests = [one.joint_test("level") for one in (result, result.classical)]
        except dl.InputError:
            continue
        tests.append(stats.f_oneway(*[part for _, part in data.dropna().groupby("level")["y"]]))
        rejections.append([test.pvalue < 0.05 for test in tests])
    rates = zip(["dippi", "labeled only", "ANOVA"], np.mean(rejections, axis=0), strict=True)
    names = dict(zip(["levels", "labels", "even", "label"], setting, strict=True))
    return [{**names, "effect": has_effect, **dict(rates), "refused": draws - len(rejections)}]


def main() -> None:
    options = common.arguments(__doc__, draws=1000).parse_args()
    jobs = [
        (setting, has_effect, options.draws // (4 if has_effect else 1), options.seed)
        for has_effect in (False, True)
        for setting in SETTINGS
    ]
    common.show(common.in_parallel(run, jobs), "Rejections at 5%")


if __name__ == "__main__":
    main()
