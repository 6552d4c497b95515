"""Immigration and death under several conditions. The count is Poisson, with a known mean."""

import numpy as np

MODEL = """
[model]
species = { X = "x0" }
reactions = [
  { name = "birth", equation = "-> X", rate = "k * dose" },
  { name = "death", equation = "X ->", rate = "decay" },
]
[parameters]
k = { prior = "log-uniform", lower = 1, upper = 20, reference = 4 }
dose = 1
decay = 0.5
x0 = 0
"""
NAMED = "[conditions]\nlow = { dose = 1 }\nhigh = { dose = 5 }\n"
FILE = "[data]\nfile = 'table.csv'\n"
BY_COLUMN = FILE + "conditions = { dose = 'dex_nM' }\n"


def poisson_mean(birth, decay, times):
    return birth / decay * (1 - np.exp(-decay * np.asarray(times, float)))


def write(folder, rest, table=None, model=MODEL):
    if table is not None:
        (folder / "table.csv").write_text(table, encoding="utf-8")
    path = folder / "model.toml"
    path.write_text(model + rest, encoding="utf-8")
    return path
