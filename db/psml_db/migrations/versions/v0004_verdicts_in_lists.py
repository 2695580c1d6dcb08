"""What a list shows of each job: its model, its data and its verdict.

The verdict follows the rules of 0.2.0, which are written out here so that they never change.
"""

import json
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_DOCUMENT = sa.text("SELECT content FROM documents WHERE job_id = :id AND role = :role")
_JOBS = sa.text(
    "SELECT jobs.id, datasets.name FROM jobs LEFT JOIN datasets ON dataset_id = datasets.id"
)
_UPDATE = sa.text(
    "UPDATE jobs SET model = :model, data = :data, verdict_level = :level, "
    "verdict_reason = :reason WHERE id = :id"
)

# The warnings of 0.1.0, which stored only their codes. By cause, in the order that a verdict names
# them: those that are serious, and those that are cautions.
_CAUSES = {
    "the data may have been misread": (
        "",
        "rows_skipped summary_rows short_rows empty_rows missing_marker doubtful_series "
        "coded_time time_unit_unused negative_value",
    ),
    "the job may not say what was meant": ("", "initial_overruled not_rounded exact_counts"),
    "the model does not fit the data": ("", "poor_fit"),
    "the model was not checked against the data": ("", "no_states"),
    "the search may have missed the best fit": ("not_converged better_optimum", "lone_optimum"),
    "the data say too little about some parameters": (
        "ran_off never_moved",
        "several_optima weakly_identified open_interval",
    ),
    "an estimate is at the edge of its range": ("unbounded_likelihood", "at_bound"),
    "the standard errors are only rough": ("", "rough_standard_errors no_standard_errors"),
    "the simulated replicates give only rough figures": (
        "",
        "replicates_failed replicates_not_converged few_replicates heavy_tails "
        "undefined_derived replicates_ruled_out",
    ),
    "the bootstrap's intervals miss the truth too often": ("", "biased_replicates"),
    "a profile could not be traced well": ("profile_failed", "profile_unreliable"),
    "the computation is too coarse": (
        "budget_exhausted zero_likelihood collapsed_weights noisy_loglik",
        "monte_carlo_error euler_bias rough_states",
    ),
    "a diffusion is rough so near zero": ("", "boundary"),
    "simulations leave the model's domain": (
        "",
        "prediction_failed paths_lost forecast_paths_lost",
    ),
    "the forecast's bands are too narrow": ("", "parameters_taken_as_known"),
}
_NOTES = {"setting_unused", "covariate_filled", "first_increment_unscored"}
_UNKNOWN = "it has a warning that this release does not know"


def upgrade() -> None:
    for name in ("model", "data", "verdict_level", "verdict_reason"):
        op.add_column("jobs", sa.Column(name, sa.Text(), nullable=True))
    connection = op.get_bind()
    for job_id, data in connection.execute(_JOBS).all():
        job, result = (
            json.loads(connection.scalar(_DOCUMENT, {"id": job_id, "role": role}) or "{}")
            for role in ("job", "result")
        )
        model = job.get("model")
        if isinstance(model, dict):
            model = f"own model of {', '.join(model['states'])}"[:200]
        values = {"id": job_id, "model": model, "data": data, "level": None, "reason": None}
        if result:
            values["level"], values["reason"] = _verdict(result)
        connection.execute(_UPDATE, values)


def _verdict(result: dict[str, Any]) -> tuple[str, str]:
    """Its level and its reason."""
    codes = {warning["code"] for warning in result.get("warnings", [])} - _NOTES
    serious, cautions = (
        [cause for cause, known in _CAUSES.items() if codes & set(known[severity].split())]
        for severity in (0, 1)
    )
    if codes.difference(*(part.split() for known in _CAUSES.values() for part in known)):
        cautions.append(_UNKNOWN)
    if not (causes := list(dict.fromkeys(serious + cautions))):
        return "sound", _why_sound(result)
    reason, more = ", and ".join(causes[:2]), len(causes) - 2
    reason += f", with {more} more doubt{'s' * (more > 1)}" * (more > 0)
    return "unreliable" if serious else "caution", f"{reason[0].upper()}{reason[1:]}."


def _why_sound(result: dict[str, Any]) -> str:
    if result.get("converged") is None:
        return "Nothing casts doubt on the computation, which takes the parameters as given."
    if result.get("residuals") is None:
        return (
            "The fit converged and its parameters are well determined; no residuals were checked."
        )
    return (
        "The fit converged, its parameters are well determined, and its residuals show no misfit."
    )
