"""Writes the jobs' tables beside them, from pypomp's copies. Run it by a Python that has pypomp.

python get_data.py [TOWN ...]
"""

import sys
from pathlib import Path

import jax
from pypomp import PompParameters
from pypomp.models import UKMeasles, dacca

jax.config.update("jax_enable_x64", True)  # Times such as 1950.0137 need it.


def write(model, cases, population, columns):
    folder = Path(__file__).parent
    model.ys.to_csv(folder / f"{cases}.csv", index_label="time")
    model.covars[columns].to_csv(folder / f"{population}.csv", index_label="time")


write(dacca(), "dacca-cholera", "dacca-population", ["pop", "dpopdt"])
for town in sys.argv[1:] or ["London"]:
    unused = PompParameters(UKMeasles.AK_mles()["London"].to_dict())
    model, name = UKMeasles.pomp(town, unused, clean=True), f"measles-{town.lower()}"
    write(model, name, f"{name}-population", ["pop", "birthrate"])
