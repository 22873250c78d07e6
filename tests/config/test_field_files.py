"""Field files as other programs save them."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from dense import assert_close

import tfmpi as tf
from tfmpi.calculations.input_file import InputFile
from tfmpi.config.file_formats import read_array

# On a square, where only the names of the axes tell a transposed file.
X, Y = np.mgrid[:5, :5]
V = np.round(0.1 * np.sin(X) + 0.02 * Y * (X + 1) - 0.01, 4)
NAMED = xr.DataArray(V, {"x": 2.5 * X[:, 0], "y": 2.5 * Y[0]}, ("x", "y"), "V")
COLUMNS = NAMED.to_dataframe().reset_index()


def model(size=(5, 5), key="potential", **keys):
    tables = {"lattice": dict(zip(("nx", "ny"), size, strict=True)), "spectrum": {}}
    source = InputFile(tables | {"model": {key: {"file": "map", **keys}}}, Path())
    return source.model(source.scope({}))


def loaded(size=(5, 5), **keys):
    return model(size, **keys).fields().potential.values


def matlab_73(stream):
    with h5py.File("other", "w", userblock_size=512) as file:
        file["V"] = V.T
        file["V"].attrs["MATLAB_class"] = np.bytes_("double")
    stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + Path("other").read_bytes()[128:])


def hdf5(values, labels=("", ""), **attributes):
    def write(stream):
        with h5py.File(stream, "w") as file:
            file["V"] = values
            file["V"].attrs.update(attributes)
            for dim, label in zip(file["V"].dims, labels, strict=True):
                dim.label = label

    return write


def netcdf(array, engine, **encoding):
    def write(stream):
        array.to_netcdf("other", engine=engine, encoding={"V": encoding})
        stream.write(Path("other").read_bytes())

    return write


def text(content):
    return lambda stream: stream.write(content.encode())


def table(write):
    return text("".join(" ".join(map(write, row)) + "\n" for row in V.tolist()))


def save(write):
    with Path("map").open("w+b") as stream:
        write(stream)


PACKED = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.1, "_FillValue": -9999}
FORMS = {
    "MATLAB 4": lambda stream: scipy.io.savemat(stream, {"V": V, "a": 2}, format="4"),
    "MATLAB 5": lambda stream: scipy.io.savemat(stream, {"V": V, "x": X[0], "note": "gate"}),
    "MATLAB 7": lambda stream: scipy.io.savemat(stream, {"s": {"V": V}}, do_compression=True),
    "MATLAB sparse": lambda stream: scipy.io.savemat(stream, {"V": scipy.sparse.csc_matrix(V)}),
    "MATLAB 7.3": matlab_73,
    "npz": lambda stream: np.savez_compressed(stream, V=V, x=X[0]),
    "complex": lambda stream: np.save(stream, V + 0j),
    "labelled HDF5": hdf5(V.T, ("y", "x")),
    "scaled HDF5": hdf5(np.round(V * 1e4).astype(int), scale_factor=1e-4),
    "NetCDF 3": netcdf(NAMED.T, "scipy"),
    "NetCDF 4": netcdf(NAMED.T, "h5netcdf"),
    "NetCDF 4, bare": netcdf(NAMED.T.drop_vars(["x", "y"]), "h5netcdf"),
    "NetCDF 4, from the top": netcdf(NAMED.T[::-1].expand_dims("time"), "h5netcdf"),
    "NetCDF 3, packed": netcdf(NAMED, "scipy", **PACKED),
    "NetCDF 4, packed": netcdf(NAMED, "h5netcdf", **PACKED),
    "Fortran": table(lambda v: f"{v:.8E}".replace("E", "D")),
    "Fortran, three digits": table(lambda v: f"{v:.8E}".replace("E-", "-0")),
    "Mathematica": table(lambda v: f"{v:.8e}".replace("e", "*^")),
    "comments": text("% gate, in meV\n" + pd.DataFrame(V).to_csv(header=False, index=False)),
    "index and heading": text(pd.DataFrame(V).to_csv()),
    "index and heading, by tabs": text(pd.DataFrame(V).to_csv(sep="\t")),
    "heading": text(pd.DataFrame(V).to_csv(index=False)),
    "index": text(pd.DataFrame(V).to_csv(header=False)),
    "names": text(pd.DataFrame(V.T).add_prefix("x = ").to_csv(index=False)),
    "R": text(pd.DataFrame(V).add_prefix("X").to_csv(sep=" ", index_label=False, quoting=2)),
    "pivot": text(NAMED.T.to_pandas().to_csv()),
    "columns": text(COLUMNS.sample(frac=1, random_state=1).to_csv(header=False, index=False)),
    "named columns": text(COLUMNS[["V", "y", "x"]].assign(note="ok").to_csv(sep=";", decimal=",")),
    "columns with units": text(
        COLUMNS[["y", "x", "V"]].add_suffix(" (nm)").to_csv(sep="\t", index=False)
    ),
    "columns named in a comment": text(
        "% y x V (V)\n% ---\n" + COLUMNS[["y", "x", "V"]].to_csv(sep=" ", header=False, index=False)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_format_is_told_by_the_content(form):
    save(FORMS[form])
    assert_close(loaded(), V, 1e-15)
    Path("map").write_bytes(gzip.compress(Path("map").read_bytes()))
    assert_close(loaded(), V, 1e-15)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (netcdf(NAMED.where(X != 2), "scipy", **PACKED), "x = 2, y = 0 is missing"),
        (netcdf(NAMED.where(X != 2), "h5netcdf", _FillValue=-9999.0), "x = 2, y = 0 is missing"),
        (netcdf(NAMED.where(Y != 1, 9.969209968386869e36), "scipy", _FillValue=None), "y = 1"),
        (hdf5(np.where(X == 3, 99, V), valid_range=[-1, 1]), "x = 3"),
        (hdf5(np.where(X == 3, -1, V), missing_value=-1), "x = 3"),
        (text(COLUMNS.drop(7).to_csv(index=False)), r"\(2.5, 5\) is missing"),
        (text(COLUMNS.drop(7).to_csv(index=False, header=False)), "is missing"),
        (text(pd.concat([COLUMNS, COLUMNS[:1]]).to_csv(index=False)), "twice"),
        (text(COLUMNS.assign(x=COLUMNS.x**2).to_csv(index=False)), "evenly"),
        (text(COLUMNS.assign(W=1).to_csv(index=False)), "V, W"),
        (text(NAMED.where(X != 2).to_pandas().to_csv()), "line 4"),
        (lambda stream: np.savetxt(stream, np.vstack([V, V[:1]])), r"\(6, 5\)"),
        (lambda stream: np.savez(stream, V=V, W=V), "ambiguous"),
        (lambda stream: stream.write(gzip.compress(b"1 2 3" * 99)[:-9]), "damaged"),
        (lambda stream: stream.write(b"CDF\1 and no more"), "damaged"),
        (lambda stream: stream.write(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"), "no format"),
    ],
)
def test_what_is_missing_or_unclear_is_refused(write, words):
    save(write)
    with pytest.raises(tf.InputError, match=words):
        loaded()


def test_a_virtual_dataset_is_refused_and_not_read_as_zeros():
    Path("data").mkdir()
    values, layout = np.arange(6.0).reshape(2, 3), h5py.VirtualLayout((2, 3), float)
    with h5py.File("data/source.h5", "w") as file:
        file["v"] = values
    layout[:] = h5py.VirtualSource("source.h5", "v", (2, 3))
    with h5py.File("data/virtual.h5", "w") as file:
        file.create_virtual_dataset("v", layout)
    with h5py.File("data/source.h5"):  # which may be open meanwhile
        assert np.array_equal(read_array(Path("data/source.h5"), None, (2, 3))[0], values)
    with pytest.raises(ValueError, match="virtual dataset"):
        read_array(Path("data/virtual.h5"), None, (2, 3))


def test_keys_that_choose_and_transpose():
    save(lambda stream: np.savetxt(stream, V[:3].T))
    assert_close(loaded((3, 5), transpose=True, scale="1 / 4"), V[:3] / 4, 0)
    save(text(COLUMNS.assign(W=-COLUMNS.V).to_csv(index=False)))
    assert_close(loaded(dataset="W"), -V, 0)
    with pytest.raises(tf.InputError, match="named"):
        loaded(dataset="W", transpose=True)
    save(netcdf(xr.concat([NAMED, 2 * NAMED], pd.Index([0.1, 0.3], name="gate")), "h5netcdf"))
    assert_close(loaded(select={"gate": "3 / 10"}), 2 * V, 0)


def test_a_message_names_an_array_by_its_shape():
    values = NAMED.where(X != 2, np.inf)
    save(lambda stream: np.savetxt(stream, values))
    with pytest.raises(tf.InputError, match=r"= an array of shape \(5, 5\): this is inf at x = 2"):
        model()
    with pytest.raises(tf.InputError, match=r"= \[0.5, an array of shape \(5, 5\)\]: this is inf"):
        tf.Model(tf.Lattice(5, 5), potential=[0.5, values])


def test_a_column_with_decimal_commas_is_no_index():
    save(text("1,5\n2,25\n"))
    assert_close(loaded((2, 1)), [[1.5], [2.25]], 0)


def test_a_flux_that_is_whole_to_the_files_precision():
    flux = np.full((7, 9), 2 * np.pi * 2 / 63)
    expected = tf.spectrum(tf.Model(tf.Lattice(7, 9), flux=flux), 8).energies
    for form in ("%.7e", "%.4f", "%g"):
        np.savetxt("map", flux, form)
        assert_close(tf.spectrum(model((7, 9), "flux"), 8).energies, expected, 1e-12)
    for values, form in ((flux * (1 + 1e-6), "%.7e"), (flux, "%.1f")):
        np.savetxt("map", values, form)
        with pytest.raises(tf.InputError, match="whole number"):
            model((7, 9), "flux")
