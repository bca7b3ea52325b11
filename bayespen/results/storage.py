"""A fit as one netCDF file, which ArviZ can open too, and which is safe to take from a stranger.

The root holds the format version, a JSON manifest (see `encoding`) and the bytes of its arrays.
A posterior's groups stand where ArviZ expects them, and the manifest points into them.
"""

import dataclasses
import io
import json
import math
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayespen.errors import DataError
from bayespen.results.atomic import replacing
from bayespen.results.curves import Curves
from bayespen.results.encoding import PLAIN_KINDS, decode, encode
from bayespen.results.estimates import Estimates
from bayespen.results.idata import without_empty
from bayespen.results.uncertainty import Posterior, Uncertainty

Saved = TypeVar("Saved", bound=Estimates)

FORMAT_VERSION = 1

# `_MIGRATIONS[n]` rewrites a manifest of format n as one of format n + 1.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_VERSION, _CHECKSUM = "bayespen_format_version", "bayespen_manifest_crc32"
_MANIFEST, _ARRAYS = "bayespen_manifest", "bayespen_arrays"
_MOST_MANIFEST_BYTES = 64 * 2**20


def save(fit: Estimates, path: str | os.PathLike[str]) -> None:
    """Write the fit as one netCDF file, for `bp.load`. An interrupted save leaves the old file.

    The file can hold personal data, such as ages at onset and family labels. ArviZ's
    `from_netcdf` also opens the file of a sampled fit.

    Examples
    --------
    >>> import bayespen as bp, tempfile
    >>> fit = bp.KinCohort(bp.simulate(random_seed=1).data).fit_reference(bootstrap=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.nc")
    ...     round(float(bp.load(f"{folder}/fit.nc").risk(80)["estimate"][0]), 1)
    0.2
    """
    import h5netcdf

    groups = fit.uncertainty.groups if isinstance(fit.uncertainty, Posterior) else {}
    writer = _Writer(groups)
    manifest = json.dumps(encode(_without_index(fit), writer.store), separators=(",", ":")).encode()
    if len(manifest) > _MOST_MANIFEST_BYTES:
        raise ValueError("This fit has too many labels to save. Sample with log_likelihood=False.")
    # The file is made in memory, because HDF5 crashes Python if the disk fills under it.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs["title"] = "A bayespen fit. Open it with bayespen.load."
        file.attrs[_VERSION] = FORMAT_VERSION
        file.attrs[_CHECKSUM] = np.int64(zlib.crc32(manifest))
        # netCDF takes a dimension of length 0 for one without limit, hence the spare byte.
        for name, content in ((_MANIFEST, manifest), (_ARRAYS, bytes(writer.packed) + b"\0")):
            file.dimensions[f"{name}_byte"] = len(content)
            file.create_variable(name, (f"{name}_byte",), data=np.frombuffer(content, "u1"))
    for name, group in groups.items():
        image.seek(0)
        _for_netcdf(group).to_netcdf(image, mode="a", group=name, engine="h5netcdf")
    with replacing(path) as draft:
        draft.write_bytes(image.getbuffer())


def _without_index(fit: Saved) -> Saved:
    """The fit without the index of the study's table, which may hold names or hospital numbers."""
    personal = fit._personal_tables().values()
    numbered: dict[str, Any] = {
        field.name: table.reset_index(drop=True)
        for field in dataclasses.fields(fit)
        for table in personal
        if getattr(fit, field.name) is table and not _counts_rows(table.index)
    }
    return dataclasses.replace(fit, **numbered) if numbered else fit


def _counts_rows(index: pd.Index) -> bool:
    """Whether an index is pandas' own row numbers, perhaps after a filter or a sort."""
    plain = index.dtype.kind == "i" and index.name is None
    return plain and bool(((index >= 0) & (index < 10 * len(index) + 100)).all())


def read(path: str | os.PathLike[str], kind: type[Saved]) -> Saved:
    """The saved object, which must be a `kind`. See `bp.load`."""
    import h5py

    source = Path(path).expanduser()
    if not source.is_file():
        raise DataError(f"There is no file {path}.")
    foreign = DataError(f"{path} is not a saved bayespen fit. Only Fit.save writes those.")
    try:
        with source.open("rb") as stream:
            if not _HDF5_SIGNATURE.startswith(stream.read(len(_HDF5_SIGNATURE))):
                raise foreign
            with h5py.File(stream, "r") as file:
                if _VERSION not in file.attrs:
                    raise foreign
                version = _whole_number(file, _VERSION)
                if version <= FORMAT_VERSION:
                    return _read_fit(file, version, os.fstat(stream.fileno()).st_size, kind)
    except PermissionError:
        raise DataError(f"There is no permission to read {path}.") from None
    except Exception as error:
        # A damaged file can fail in any way, in HDF5, JSON or a class's own checks.
        if error is foreign:
            raise
        reason = f"{type(error).__name__}: {error}"[:200]
        raise DataError(
            f"{path} is truncated or damaged, or was changed after it was saved. "
            f"Copy it again, or repeat the fit. If a newer bayespen saved it, upgrade. ({reason})"
        ) from None
    raise DataError(
        f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that this "
        "bayespen reads. Upgrade bayespen."
    )


def _read_fit(file: Any, version: int, size: int, kind: type[Saved]) -> Saved:
    reader = _Reader(file, size)
    text = reader.variable(_MANIFEST).tobytes()
    if len(text) > _MOST_MANIFEST_BYTES or zlib.crc32(text) != _whole_number(file, _CHECKSUM):
        raise ValueError("the manifest fails its checksum")
    manifest = json.loads(text)
    for step in range(version, FORMAT_VERSION):
        manifest = _MIGRATIONS[step](manifest)
    fit = decode(manifest, reader.fetch)
    if not isinstance(fit, kind):
        raise ValueError("the manifest describes no fit")
    if not isinstance(fit.curves, Curves) or not isinstance(fit.uncertainty, Uncertainty):
        raise ValueError("the fit lacks its curves")
    return fit


class _Writer:
    """Packs arrays into one run of bytes, except those that the ArviZ groups will hold anyway."""

    def __init__(self, groups: Mapping[str, Any]) -> None:
        self.packed = bytearray()
        self._in_groups = [
            (f"{group}/{name}", array)
            for group, dataset in groups.items()
            for name, variable in dataset.data_vars.items()
            if (array := variable.to_numpy()).size and array.dtype.kind in "biuf"
            if str(name).replace("::", "_").isidentifier()
        ]

    def store(self, array: NDArray[Any]) -> dict[str, Any]:
        content = _bytes_of(array)
        reference = {"dtype": array.dtype.str, "shape": array.shape, "crc32": zlib.crc32(content)}
        for name, held in self._in_groups:
            if held is array:
                return {**reference, "variable": name}
        offset = len(self.packed)
        self.packed.extend(content.data)
        return {**reference, "offset": offset}


class _Reader:
    """Reads plain, uncompressed numbers that are in this file, and no more than it can hold."""

    def __init__(self, file: Any, size: int) -> None:
        self._file, self._size = file, size
        # The packed arrays are counted twice: whole, and then one by one.
        self._allowance = 2 * size
        self._packed = self.variable(_ARRAYS).view("u1").ravel()

    def variable(self, name: str) -> NDArray[Any]:
        import h5py

        node = self._file
        for part in name.split("/"):
            if not isinstance(node.get(part, getlink=True), h5py.HardLink):
                raise ValueError(f"{name} is missing, or is a link")
            node = node[part]
        layout = node.id.get_create_plist()
        if layout.get_layout() != h5py.h5d.CONTIGUOUS or layout.get_external_count():
            raise ValueError(f"{name} is compressed, or is kept in another file")
        if node.dtype.kind not in "biuf":
            raise ValueError(f"{name} does not hold numbers")
        self._spend(math.prod(node.shape) * node.dtype.itemsize)
        return np.asarray(node[()])

    def fetch(self, reference: Mapping[str, Any]) -> NDArray[Any]:
        dtype, shape = np.dtype(str(reference["dtype"])), list(map(int, reference["shape"]))
        # Even an empty array may not claim more rows or columns than the file has bytes.
        if dtype.kind not in PLAIN_KINDS or math.prod(abs(n) or 1 for n in shape) > self._size:
            raise ValueError("an array has an impossible type or shape")
        if "variable" in reference:
            array = self.variable(reference["variable"]).astype(dtype, copy=False)
        else:
            start, length = reference["offset"], abs(math.prod(shape)) * dtype.itemsize
            self._spend(length)
            array = self._packed[start : start + length].copy().view(dtype)
        if zlib.crc32(_bytes_of(array)) != reference["crc32"]:
            raise ValueError("an array fails its checksum")
        return array.reshape(shape)

    def _spend(self, count: int) -> None:
        self._allowance -= count
        if self._allowance < 0:
            raise ValueError("it claims more data than it holds")


def _bytes_of(array: NDArray[Any]) -> Any:
    return np.ascontiguousarray(array).reshape(-1).view("u1")


def _whole_number(file: Any, name: str) -> int:
    attribute = file.attrs.get_id(name)
    if attribute.dtype.kind not in "iu" or math.prod(attribute.shape) != 1:
        raise ValueError(f"{name} is not a whole number")
    return int(np.ravel(file.attrs[name])[0])


def _for_netcdf(dataset: Any) -> Any:
    """A copy with only the labels and attributes that netCDF allows. The manifest has the rest."""
    plain = without_empty(dataset).drop_encoding()
    labels = {name: coord for name, coord in plain.coords.items() if coord.dtype.kind == "O"}
    plain = plain.assign_coords({name: coord.astype(str) for name, coord in labels.items()})
    plain.attrs = {
        name: value
        for name, value in dataset.attrs.items()
        if isinstance(value, str | int | float) and not isinstance(value, bool)
    }
    return plain
