"""Tables for simulation studies, each figure with its Monte Carlo standard error (after ±)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def accuracy(
    results: pd.DataFrame,
    by: Sequence[str] = ("scenario", "group", "age"),
    *,
    scale: float = 100,
    digits: int | None = 2,
) -> pd.DataFrame:
    """Bias, SD and RMSE of `estimate` against `truth`, times `scale`, for each level of `by`.

    Where `results` has them, `se` adds its mean, and `lower` and `upper` add the coverage. `n`
    counts the finite estimates. The table is indexed by `by` and holds text. With `digits=None` it
    holds numbers, and their errors in the columns `<figure> error`.
    """
    numbers, texts = {}, {}
    for key, rows in results.groupby(list(by), sort=False):
        rows = rows[np.isfinite(rows["estimate"].astype(float))]
        error = scale * (rows["estimate"] - rows["truth"])
        rmse = np.sqrt((error**2).mean())
        figures = {
            "truth": (scale * rows["truth"].mean(), np.nan),
            "bias": (error.mean(), error.sem()),
            "SD": (error.std(), ((error - error.mean()) ** 2).sem() / (2 * error.std() or np.nan)),
            "RMSE": (rmse, (error**2).sem() / (2 * rmse or np.nan)),
        }
        if "se" in rows and rows["se"].notna().any():
            figures["mean SE"] = scale * rows["se"].mean(), np.nan
        if "lower" in rows and rows["lower"].notna().any():
            figures["coverage %"] = _percent(
                _covered(rows.dropna(subset="lower"), "lower", "upper")
            )
        numbers[key] = {"n": len(rows)}
        texts[key] = {"n": str(len(rows))}
        for name, (value, spread) in figures.items():
            numbers[key] |= {name: value, f"{name} error": spread}
            texts[key][name] = with_error(value, spread, 1 if "%" in name else digits or 0)
    return _indexed(texts if digits is not None else numbers, by)


def coverage_rows(
    fit: Any, truth: pd.DataFrame, quantity: str = "risk", **options: Any
) -> pd.DataFrame:
    """One fit's pointwise and simultaneous 95% bands beside `truth`, for `calibration`.

    `truth` has the columns `group`, `age` and `truth`, as `Study.risk` gives them. `options`, such
    as `at`, go to the fit's method `quantity`. Ages that the data do not support are left out.
    """
    ages, table = truth["age"].unique(), getattr(fit, quantity)
    band = table(ages, simultaneous=True, **options)
    rows = table(ages, **options).assign(band_lower=band["lower"], band_upper=band["upper"])
    rows = rows.drop(columns="conditional_on").merge(truth, on=["group", "age"])
    checks = {name: fit.diagnostics.get(name, np.nan) for name in ("divergences", "max_r_hat")}
    return rows.dropna(subset="estimate").assign(**checks)


def calibration(results: pd.DataFrame, by: Sequence[str] = ("scenario", "group")) -> pd.DataFrame:
    """How often the 95% bands in `coverage_rows` held the truth: by age, and as a whole."""
    texts = {}
    for key, rows in results.groupby(list(by), sort=False):
        fits = rows["replicate"]
        covered = _covered(rows, "lower", "upper")
        average = _percent(covered.groupby(fits).mean())
        by_age = covered.groupby(rows["age"])
        worst_age = by_age.mean().idxmin()
        whole = _covered(rows, "band_lower", "band_upper").groupby(fits).all()
        divergences = rows["divergences"].astype(float).groupby(fits).first().dropna()
        texts[key] = {
            "fits": str(len(whole)),
            "average %": with_error(*average),
            "worst age %": f"{with_error(*_percent(by_age.get_group(worst_age)))} at {worst_age:g}",
            "simultaneous %": with_error(*_percent(whole)),
            "fits that diverged": f"{(divergences > 0).sum()}" if len(divergences) else "",
        }
    return _indexed(texts, by)


def with_error(value: float, error: float, digits: int = 1) -> str:
    """`94.5 ± 1.6`, or the value alone if its error is not known."""
    if not np.isfinite(value):
        return ""
    return f"{value:.{digits}f}" + (f" ± {error:.{digits}f}" if np.isfinite(error) else "")


def markdown(table: pd.DataFrame) -> str:
    """A Markdown table, with a named index as its first columns, and without empty columns."""
    table = table.reset_index() if any(table.index.names) else table
    columns = [[str(name), *map(_cell, column)] for name, column in table.items()]
    header, *rows = zip(*(column for column in columns if any(column[1:])), strict=True)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
    )


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    return f"{float(f'{value:.4g}'):g}" if isinstance(value, float) else str(value)


def _covered(rows: pd.DataFrame, lower: str, upper: str) -> pd.Series:
    return (rows[lower] <= rows["truth"]) & (rows["truth"] <= rows[upper])


def _percent(shares: pd.Series) -> tuple[float, float]:
    return 100 * shares.mean(), 100 * shares.astype(float).sem()


def _indexed(rows: dict[Any, dict[str, Any]], by: Sequence[str]) -> pd.DataFrame:
    keys = pd.DataFrame(list(rows), columns=list(by))
    return pd.concat([keys, pd.DataFrame(list(rows.values()))], axis=1).set_index(list(by))
