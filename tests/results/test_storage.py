import json
import re
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayespen as bp
from bayespen.results import storage
from bayespen.results.arviz_compat import import_arviz
from tests.results.toy import toy_fit, toy_posterior

FAMILIES = np.array(["007", "Müller", "a/b"], dtype=object)
POINTWISE = np.random.default_rng(1).normal(size=(2, 500, 3))
FIT = toy_posterior(levels=("F", "M"), log_likelihood=POINTWISE, families=FAMILIES, notes=("é",))


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    FIT.save(path)
    return path.read_bytes()


@pytest.fixture
def path(tmp_path, content):
    (tmp_path / "fit.nc").write_bytes(content)
    return tmp_path / "fit.nc"


def rewrite_manifest(path, old, new):
    with h5py.File(path, "r+") as file:
        text = file["bayespen_manifest"][()].tobytes().decode()
        assert old in text
        text = text.replace(old, new, 1).encode()
        del file["bayespen_manifest"]
        file["bayespen_manifest"] = np.frombuffer(text, "u1")
        file.attrs["bayespen_manifest_crc32"] = zlib.crc32(text)


def test_a_loaded_fit_is_the_fit_and_can_overwrite_its_file(path):
    bp.load(path).save(path)
    loaded = bp.load(path)
    pd.testing.assert_frame_equal(loaded.risk(70, "sex"), FIT.risk(70, "sex"), check_exact=True)
    assert repr(loaded) == repr(FIT)
    for name, group in FIT.uncertainty.groups.items():
        xr.testing.assert_identical(loaded.uncertainty.groups[name], group)
    assert [item.name for item in path.parent.iterdir()] == ["fit.nc"]


def test_arviz_opens_the_file_and_the_draws_are_stored_once(path):
    idata = import_arviz().from_netcdf(path)
    np.testing.assert_array_equal(
        idata["log_likelihood"]["onsets"].sel(family="Müller"), POINTWISE[..., 1]
    )
    assert idata["sample_stats"]["diverging"].dtype == bool
    with h5py.File(path) as file:
        assert file["bayespen_arrays"].nbytes < POINTWISE.nbytes


def test_every_kind_of_value_comes_back(tmp_path):
    frame = pd.DataFrame(
        {
            "number": [1.5, np.nan],
            "text": ["a", np.nan],
            "mixed": [1, "b"],
            "level": pd.Categorical(["y", "x"], ["y", "z", "x"], ordered=True),
            "nullable": pd.array([1, None], dtype="Int64"),
            "date": pd.to_datetime(["2020-01-02", "2021-03-04"]),
            3: [True, False],
        },
        index=pd.MultiIndex.from_tuples([("f", 1), ("f", 2)], names=["family", "id"]),
    )
    plain = {"nested": [(1, None), {"tuple": np.inf}], 2: (), "count": np.int32(3)}
    arrays = [
        np.empty((0, 3)),
        np.array(2.5),
        np.eye(3, dtype="f4")[::2].T,
        np.array([["a"], ["b"]]),
    ]
    others = {"frames": [frame, pd.DataFrame(index=[0])], "series": frame["number"]}
    toy_fit(diagnostics={"plain": plain, "arrays": arrays, **others}).save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc").diagnostics
    assert loaded["plain"] == plain
    for ours, theirs in zip(loaded["arrays"], arrays, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=theirs.dtype.kind == "f")
    for ours, theirs in zip(loaded["frames"], others["frames"], strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
    pd.testing.assert_series_equal(loaded["series"], others["series"])


def test_an_interrupted_save_leaves_the_old_file_whole(path, content, monkeypatch):
    def interrupt(group):
        raise KeyboardInterrupt

    monkeypatch.setattr(storage, "_for_netcdf", interrupt)
    with pytest.raises(KeyboardInterrupt):
        toy_posterior().save(path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


def test_a_private_file_stays_private(path):
    path.chmod(0o600)
    toy_fit().save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_place_that_cannot_be_written_is_named(path):
    with pytest.raises(ValueError, match="folder does not exist"):
        FIT.save(path.parent / "absent" / "fit.nc")
    with pytest.raises(ValueError, match="it is a folder"):
        FIT.save(path.parent)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, content, share):
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(bp.DataError, match="truncated or damaged"):
        bp.load(path)


def test_a_changed_bit_never_changes_a_number(path, content):
    for stored in (FIT.uncertainty.draws["log_rate"], FIT.parameters["log_rate"]):
        damaged = bytearray(content)
        damaged[content.index(stored.tobytes()[:16]) + 6] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(bp.DataError, match="checksum"):
            bp.load(path)
    path.write_bytes(content.replace(b'"last_age":90', b'"last_age":99'))
    with pytest.raises(bp.DataError, match="checksum"):
        bp.load(path)


def test_foreign_files_are_refused(path):
    with pytest.raises(bp.DataError, match="no file"):
        bp.load(path.parent)
    for write in (pd.DataFrame({"a": [1]}).to_pickle, xr.Dataset({"a": 1}).to_netcdf):
        write(path)
        with pytest.raises(bp.DataError, match="not a saved bayespen fit"):
            bp.load(path)


def test_a_newer_format_is_refused_and_an_older_one_migrated(path, monkeypatch):
    def renamed(manifest):
        return json.loads(json.dumps(manifest).replace('"Toy"', '"Migrated"'))

    with monkeypatch.context() as later:
        later.setattr(storage, "FORMAT_VERSION", 2)
        later.setitem(storage._MIGRATIONS, 1, renamed)
        assert bp.load(path).model_name == "Migrated"
        FIT.save(path)
    with pytest.raises(bp.DataError, match=r"format version 2.*Upgrade"):
        bp.load(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"toy_curves"', '"collections.Counter"', "unknown part"),
        ('"<f8"', '"O"', "impossible type"),
        ('"shape":[2]', '"shape":[1000000000000]', "impossible type or shape"),
        ('"shape":[2]', '"shape":[1000000000000,0]', "impossible type or shape"),
        ('"nuts"', "[" * 10**5 + "]" * 10**5, "RecursionError"),
        ('"method"', '"__class__"', "unexpected keyword"),
    ],
    ids=["class", "objects", "huge", "huge and empty", "deep", "attribute"],
)
def test_a_manifest_can_ask_only_for_plain_data(path, old, new, cause):
    rewrite_manifest(path, old, new)
    with pytest.raises(bp.DataError, match=cause):
        bp.load(path)


def test_one_array_cannot_be_read_over_and_over(path):
    array = {"dtype": "<f8", "shape": POINTWISE.shape, "crc32": zlib.crc32(POINTWISE.tobytes())}
    many = [{"array": array | {"variable": "log_likelihood/onsets"}}] * 100
    rewrite_manifest(path, '"nuts"', json.dumps(many))
    with pytest.raises(bp.DataError, match="claims more data than it holds"):
        bp.load(path)


def test_a_formula_in_a_file_is_not_run(path):
    witness = path.with_name("witness")
    rewrite_manifest(path, '"text":"sex"', f"\"text\":\"open('{witness}', 'w')\"")
    with pytest.raises(ValueError):
        bp.load(path).risk(70)
    assert not witness.exists()


@pytest.mark.parametrize("trick", ["link", "external", "virtual", "compressed", "huge"])
def test_variables_must_be_plain_and_inside_the_file(path, content, trick):
    other, name, shape = path.with_name("other.nc"), "posterior/log_rate", (2, 500, 2)
    other.write_bytes(content)
    with h5py.File(path, "r+") as file:
        del file[name]
        if trick == "link":
            file[name] = h5py.ExternalLink(str(other), name)
        elif trick == "virtual":
            layout = h5py.VirtualLayout(shape, "f8")
            layout[:] = h5py.VirtualSource(str(other), name, shape)
            file.create_virtual_dataset(name, layout)
        else:
            options = {
                "external": {"shape": shape, "external": [(str(other), 0, 16_000)]},
                "compressed": {"shape": shape, "compression": "gzip"},
                "huge": {"shape": (10**6, 10**6)},
            }
            file.create_dataset(name, dtype="f8", **options[trick])
    with pytest.raises(bp.DataError, match=r"a link|another file|more data than it holds"):
        bp.load(path)


def test_importing_the_package_registers_every_storable_class():
    sources = (file.read_text() for file in Path(bp.__file__).parent.rglob("*.py"))
    names = [name for text in sources for name in re.findall(r'^@storable\("(.+)"\)', text, re.M)]
    program = "import bayespen.storable as s; print(*s.STORABLE, sep='\\n')"
    registered = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert sorted(registered) == sorted(names)
