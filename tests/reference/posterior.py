"""Compare a fit of South Africa with the reference posterior:  python tests/reference/posterior.py DIR"""

import csv
import sys
from pathlib import Path

LOG_EVIDENCE = {"corrected": 16.65, "published": 0.54}
EARLY_LOBE_SHARE = {"corrected": 0.64, "published": 0.46}
LATE_LOBE_FROM = 1999  # decline_start_year


def table(name):
    with (Path(__file__).parent / f"eaton-hallett-{name}.csv").open() as file:
        return list(csv.DictReader(file))


def worst_mean_error(means, variant):
    """In reference standard deviations, over the quantities in `means`."""
    rows = [row for row in table("posterior") if row["variant"] == variant and row["quantity"] in means]
    assert len(rows) >= 17
    return max(abs(means[row["quantity"]] - float(row["mean"])) / float(row["sd"]) for row in rows)


def checks(result):
    """Each figure's name, its value, and whether that is within its limit."""
    summary, variant = result.summary, result.summary["variant"]
    imis, nuts = summary["imis"], summary["nuts"]
    worst = worst_mean_error({name: row["mean"] for name, row in summary["parameters"].items()}, variant)
    evidence = imis["log_evidence"] - LOG_EVIDENCE[variant]
    early = float((result.data["posterior"]["decline_start_year"] < LATE_LOBE_FROM).mean())
    found = [
        ("converged", summary["converged"], summary["converged"]),
        ("worst mean error (sd)", worst, worst <= 0.1),
        ("log evidence error", evidence, abs(evidence) <= 0.15),
        (
            "early lobe error",
            early - EARLY_LOBE_SHARE[variant],
            abs(early - EARLY_LOBE_SHARE[variant]) <= 0.05,
        ),
        ("IMIS ESS", imis["ess"], imis["ess"] >= 5000),
        ("Pareto k", imis["pareto_k"], imis["pareto_k"] <= 0.7),
    ]
    if summary["settings"]["sampler"] == "both":
        found += [
            ("NUTS bulk ESS", nuts["min_ess"], nuts["min_ess"] >= 400),
            ("nested R-hat", nuts["max_rhat"], nuts["max_rhat"] <= 1.02),
            ("cross-check z", summary["cross_check"]["largest_z"], summary["cross_check"]["agree"]),
        ]
    return found


if __name__ == "__main__":
    import hivjax

    outcomes = checks(hivjax.load_result(sys.argv[1]))
    for name, value, passed in outcomes:
        print(f"{'ok  ' if passed else 'FAIL'} {name}: {value:.5g}")
    sys.exit(0 if all(passed for _, _, passed in outcomes) else 1)
