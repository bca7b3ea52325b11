"""Where the tests find their data and the values that other programs computed on them."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

DATA = Path(__file__).parent / "data"


def public_folder():
    folder = os.environ.get("BAYESPEN_PUBLIC_DATA")
    if not folder:
        pytest.skip("BAYESPEN_PUBLIC_DATA does not name the folder of published data")
    return Path(folder)


def table(name, public=False):
    return pd.read_csv((public_folder() if public else DATA) / name)


def expected(name, case, public=False):
    folder = public_folder() if public else DATA
    return json.loads((folder / "expected.json").read_text())[name][case]
