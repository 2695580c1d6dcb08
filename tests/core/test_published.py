"""The published analyses' jobs, at their published estimates. Their data are not kept here."""

from pathlib import Path

import pytest

from psml_core.job.files import read_covariate_file, read_data_file, read_job
from psml_core.job.model import ParameterSpec
from psml_core.plan.plan import Plan
from psml_core.plan.runner import run_plan

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
POLIO = [2.843643, 1.120495, 1.168522, 6.356785, 4.787749, 2.655022]
# The log-likelihoods are those of separate filters, on grids or with many particles.
PUBLISHED = {
    "blowflies": (
        -1470.8,
        {"P": 2.7319, "delta": 0.17377, "N0": 800.31, "sigma_P": 1.442, "sigma_d": 0.76033}
        | {"sigma_y": 0.010846},
    ),
    "polio": (
        -795.04,
        {f"b{k + 1}": b for k, b in enumerate(POLIO)}
        | {"psi": 0.001886525, "rho": 0.01413793, "tau": 0.001586886, "sigma_dem": 0.03691896}
        | {"sigma_env": 0.5118418, "SO_0": 0.154422, "IO_0": 0.000820023},
    ),
    "pound-dollar": (-923.488, {"phi": 0.9731, "sigma_eta": 0.1726, "beta": 0.6338}),
    "heston": (
        11850.9,
        {"mu": 3.68e-4, "kappa": 0.0314, "theta": 1.12e-4, "xi": 2.27e-3, "rho": -0.738}
        | {"V_0": 7.66e-3**2},
    ),
    "consett": (-104.31, {"Beta": 3.788053, "rho": 0.0578516, "eta": 0.5884615}),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_point_has_its_log_likelihood(name):
    job, (expected, point) = (
        read_job(ROOT / "examples" / "published" / f"{name}.toml"),
        PUBLISHED[name],
    )
    if not (DATA / job.data.path).exists():
        pytest.skip(f"{job.data.path} is not in {DATA}")
    fixed = {key: ParameterSpec(fixed=value) for key, value in point.items()}
    job = job.model_copy(update={"kind": "loglik", "parameters": fixed})
    result = run_plan(Plan(job, read_data_file(job, DATA), None, read_covariate_file(job, DATA)))
    assert abs(result.loglik - expected) < 0.1 + 4 * result.loglik_se < 1.5
