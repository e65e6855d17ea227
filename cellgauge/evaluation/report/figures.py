"""The figures of an evaluation: as plain data for JSON, and worded for the table and the page."""

import math
from collections.abc import Mapping
from typing import Any

from cellgauge.evaluation import Evaluation, LogResult, Score
from cellgauge.output.intervals import Z_95_POINTS
from estimators.health import evidence_names, reason_text

SCHEMA_VERSION = 1
COLUMNS = (
    ("RMSE", "pts"),
    ("Mean", "pts"),
    ("Max", "pts"),
    ("R²", "%"),
    ("Cover", "%"),
    ("±", "pts"),
    ("Converge", "s"),
    ("CPU", "µs"),
)
_HEALTH_FIELDS = (
    "soh",
    "soh_std",
    "capacity_ah",
    "resistance_ohm",
    "equivalent_cycles",
    "rul_cycles",
    "rul_cycles_low",
    "rul_cycles_high",
)


def as_data(evaluation: Evaluation) -> dict[str, Any]:
    """What `--json` prints. A figure that cannot be had is None."""
    return {
        "schema_version": SCHEMA_VERSION,
        "model": {"fingerprint": evaluation.model.fingerprint, "capacity_ah": evaluation.model.capacity_ah},
        "initial_soc": evaluation.initial_soc,
        "settle_s": evaluation.settle_s,
        "ranking": [
            {"rank": rank if score.scored_logs else None, "estimator": name, **_known(score._asdict())}
            for rank, (name, score) in enumerate(evaluation.ranking.items(), 1)
        ],
        "logs": [
            {
                "name": log.recording.name,
                "samples": len(log.recording),
                "reference": log.reference,
                "flags": list(log.flags),
                "scores": {name: _known(score._asdict()) for name, score in log.scores.items()},
                "health": _last_health(log),
            }
            for log in evaluation.logs
        ],
        "notes": evaluation.notes,
    }


def headline(evaluation: Evaluation) -> str:
    scored = next(iter(evaluation.ranking.values())).scored_logs
    logs = f"{len(evaluation.logs)} log{'s' * (len(evaluation.logs) != 1)}"
    start = "no starting SoC" if evaluation.initial_soc is None else f"a starting SoC of {evaluation.initial_soc:g}"
    if not scored:
        return f"Not ranked: nothing to score against in {logs}. Given {start}."
    own = sum(log.reference == "self-labelled" for log in evaluation.logs)
    return (
        f"Ranked by RMSE on {logs if scored == len(evaluation.logs) else f'{scored} of {logs}'}"
        + (f" ({own} self-labelled)" if own else "")
        + f", given {start}"
        + (f", without the first {evaluation.settle_s:g} s." if evaluation.settle_s else ".")
    )


def cells(score: Score) -> list[str]:
    """One text for each of `COLUMNS`."""
    converge = _number(score.converge_s, 0)
    if score.converged_logs < score.scored_logs:
        converge = f"{converge} ({score.converged_logs}/{score.scored_logs})" if score.converged_logs else "never"
    return [
        _number(score.rmse_points, 2),
        _number(score.mean_error_points, 2),
        _number(score.max_error_points, 2),
        "< 0" if score.r2 < 0 else _number(100 * score.r2, 2),
        _number(100 * score.coverage, 0),
        _number(score.half_width_points, 2),
        converge,
        _number(score.microseconds_per_sample, 1),
    ]


def health_text(log: LogResult) -> str:
    """The health at the end of a log, or why there is none."""
    last = _last_health(log)
    if last["soh"] is None:
        return f"SoH unknown, {last['reason']}."
    text = f"SoH {100 * last['soh']:.1f} ± {Z_95_POINTS * last['soh_std']:.1f} % ({', '.join(last['evidence'])})"
    if last["rul_cycles"] is None:
        return f"{text}; too little history for a remaining life."
    middle, low, high = (_number(getattr(log.health, field)[-1], 0) for field in _HEALTH_FIELDS[-3:])
    return f"{text}; {middle} cycles left ({low} to {high})."


def _last_health(log: LogResult) -> dict[str, Any]:
    return {
        **_known({field: float(getattr(log.health, field)[-1]) for field in _HEALTH_FIELDS}),
        "evidence": list(evidence_names(int(log.health.evidence[-1]))),
        "reason": reason_text(int(log.health.reason[-1])),
    }


def _known(figures: Mapping[str, float]) -> dict[str, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in figures.items()}


def _number(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}" if math.isfinite(value) else "-"
