"""Stored runs of immigration and death whose draws are given, so that predictions are known."""

from dataclasses import asdict

import numpy as np
from experiments.dose_series import MODEL, write

import mfabc_hpc as mfabc
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.storage.chain_format import RunHeader
from mfabc_hpc.runtime.storage.chain_writer import ChainWriter
from mfabc_hpc.runtime.storage.files import SUMMARY, write_json

PLAIN = "time,mean,variance,n\n1,3.1,3.3,50\n4,7.0,6.5,200\n"
BY_DOSE = "dex_nM,time,mean,variance,n\n1,1,3.1,3.3,50\n1,4,7,6.5,200\n5,2,25,24,80\n"
BY_NAME = (
    BY_DOSE.replace("dex_nM", "condition").replace("\n1,", "\nlow,").replace("\n5,", "\nhigh,")
)
# Its molecules also divide, so every event must be simulated. The mean is as before.
BRANCHING = MODEL.replace(
    'rate = "decay" },', 'rate = "2 * decay" },\n  { equation = "X -> 2 X", rate = "decay" },'
)


def problem_in(folder, rest, table, model=MODEL, **sampler):
    overrides = {f"sampler.{key}": value for key, value in sampler.items()}
    path = write(folder, rest, table, model)
    return mfabc.load_problem(path, {"sampler.method": "synthetic-likelihood"} | overrides)


def run_at(folder, problem, k=4.0, **summary):
    """Every draw has this `k`, or one of these."""
    header = RunHeader(problem, None, None, chains=1, rows=1000, burn_in_rows=0)
    block = dict.fromkeys(header.columns, np.ones((1, 1000)))
    block["chains/k"] = np.resize(k, (1, 1000))
    with ChainWriter(folder / "run", header, Ranks(), range(1), "serial", keep_rows=0) as writer:
        writer.write(0, block)
        writer.commit(1000, durable=False)
    found = mfabc.summarise(mfabc.load_run(folder / "run"))
    parameters = {name: asdict(own) for name, own in found.items()}
    record = {"format_version": 1, "parameters": parameters, "warnings": []}
    write_json(folder / "run" / SUMMARY, record | summary)
    return mfabc.load_run(folder / "run")
