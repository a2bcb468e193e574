"""Coverage and warnings over whole studies drawn at random."""

from pathlib import Path

from benchmarks import common
from benchmarks.random_studies import DESIGNS, assess


def run(*job: object) -> list[dict]:
    return [assess(*job)]


def main() -> None:
    parser = common.arguments(__doc__, draws=400)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--save", type=Path, help="a CSV file for every study's figures")
    parser.add_argument("--again", type=int, nargs="+", help="just these studies, on fresh draws")
    options = parser.parse_args()
    jobs = [
        (number, options.draws, options.seed, options.designs, bool(options.again))
        for number in options.again or range(options.studies)
    ]
    table = common.in_parallel(run, jobs).set_index("study")
    if options.save:
        table.to_csv(options.save)
    for trait in ("estimand", "design", "llm", "target", "weighted", "skips"):
        figures = table.groupby(trait).agg(
            coverage=("coverage", "mean"),
            lowest=("coverage", "min"),
            warned=("warned", "mean"),
            width=("width", common.geometric_mean),
        )
        common.show(figures, f"By {trait}")
    common.show(table.nsmallest(8, "coverage"), "The lowest coverage")
    common.show(table.nlargest(8, "warned"), "The most warnings")
    print(
        f"\nMean coverage {table['coverage'].mean():.3f}. "
        f"{(table['coverage'] >= 0.92).mean():.1%} of studies cover 0.92 or more, and "
        f"{(table['coverage'] < 0.9).sum()} under 0.90. {table['warned'].mean():.1%} of draws "
        f"warn, and {table['no result'].mean():.1%} give no result."
    )


if __name__ == "__main__":
    main()
