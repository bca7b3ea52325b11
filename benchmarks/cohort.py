"""A whole biobank, with a ratio for each variant and a polygenic score."""

import tempfile
from pathlib import Path

import bayespen as bp
from benchmarks.harness import job, measure_python, within


@job
def biobank_posterior():
    data = bp.simulate("biobank", people=500_000, variants=200, random_seed=1).data
    with tempfile.TemporaryDirectory() as folder:
        data.to_parquet(path := Path(folder, "biobank.parquet"))
        code = f"""
import bayespen as bp
formula = "carrier + (0 + carrier | variant) + prs"
model = bp.Cohort(bp.read_table({str(path)!r}), formula=formula, prevalent="exclude")
value = model.sample(random_seed=1, progressbar=False).diagnostics
"""
        fit = measure_python(code)
    note = "ESS {min_ess:,.0f}, {divergences} divergences".format(**fit.value)
    name = "Cohort posterior, 500,000 people, 200 pooled variants and a score"
    yield within(name, fit, cpu_seconds=600, megabytes=2000, note=note)
