"""Field files as other programs save them."""

import gzip
import subprocess
import sys
import tracemalloc
from pathlib import Path
from subprocess import PIPE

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
from tfmpi.config.text import decoded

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


def sparse_matlab_73(stream):
    with h5py.File(stream, "w") as file:
        group, matrix = file.create_group("V"), scipy.sparse.csc_array(V)
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(5))
        group.update(data=matrix.data, ir=np.uint64(matrix.indices), jc=np.uint64(matrix.indptr))


MARKED = NAMED.T.rename(x="east", y="north")
MARKED.east.attrs["axis"], MARKED.north.attrs["axis"] = "X", "Y"
PACKED = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.1, "_FillValue": -9999}
FORMS = {
    "MATLAB 4": lambda stream: scipy.io.savemat(stream, {"V": V, "a": 2}, format="4"),
    "MATLAB 5": lambda stream: scipy.io.savemat(stream, {"V": V, "x": X[0], "note": "gate"}),
    "MATLAB 7": lambda stream: scipy.io.savemat(stream, {"s": {"V": V}}, do_compression=True),
    "MATLAB sparse": lambda stream: scipy.io.savemat(stream, {"V": scipy.sparse.csc_array(V)}),
    "MATLAB 7.3": matlab_73,
    "MATLAB 7.3, sparse": sparse_matlab_73,
    "meshgrid": lambda stream: scipy.io.savemat(stream, {"X": X.T, "Y": Y.T, "V": V.T}),
    "meshgrid in a struct": lambda stream: scipy.io.savemat(
        stream, {"d": {"X": X.T, "Y": Y.T, "V": V.T}}
    ),
    "U+2212": table(lambda v: f"{v:.6e}".replace("-", "−")),
    "comment in GBK": lambda stream: np.savetxt(
        stream, V, header="电势 单位 测量数据".encode("gbk").decode("latin-1")
    ),
    "ndgrid": lambda stream: np.savez(stream, x=X, y=Y[:, ::-1], V=V[:, ::-1]),
    "NetCDF 3, with axis attributes": netcdf(MARKED, "scipy"),
    "NetCDF 4, with axis attributes": netcdf(MARKED, "h5netcdf"),
    "corner": text(NAMED.T.to_pandas().to_csv(index_label="y\\x")),
    "titles": text(
        "X scan of the gate\nstep = 2e-9 m\n"
        + pd.DataFrame(V).to_csv(sep=" ", header=False, index=False)
    ),
    "a title as wide as the heading": text(
        "The map of the gate\n" + pd.DataFrame(V.T).add_prefix("x=").to_csv(sep=" ", index=False)
    ),
    "a title with a number, and a corner": text(
        "This was saved at 4 K\n" + NAMED.T.to_pandas().to_csv(sep=" ", index_label="y\\x")
    ),
    "titles and units": text(
        "Saved at 4 K\ny\t\tx\t\tV\nnm\tnm\tmeV\n"
        + COLUMNS[["y", "x", "V"]].to_csv(sep="\t", header=False, index=False)
    ),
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
    "quoted columns": text(COLUMNS[["y", "x", "V"]].to_csv(sep="\t", quoting=2)),
    "quoted names": text(pd.DataFrame(V.T).add_prefix("x = ").to_csv(sep=" ")),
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
        (
            netcdf(
                NAMED.where(Y != 1, 9.969209968386869e36),
                "h5netcdf",
                _FillValue=None,
                missing_value=-9,
            ),
            "y = 1",
        ),
        (netcdf((0 * NAMED + 65535 * (Y == 2)).astype("u2"), "h5netcdf"), "y = 2"),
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
        (lambda stream: np.save(stream, V) or stream.truncate(200), "damaged"),
        (lambda stream: np.save(stream, V.astype(str)), "Save numbers"),
        (hdf5(V.astype("S")), "Save numbers"),
        (text(""), "no numbers"),
        (text("0.5|" * 50_000), "separator"),
        (lambda stream: stream.write(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"), "no format"),
    ],
)
def test_what_is_missing_or_unclear_is_refused(write, words):
    save(write)
    with pytest.raises(tf.InputError, match=words):
        loaded()


def test_a_virtual_dataset_gives_its_sources_values_and_never_zeros():
    Path("data").mkdir()
    values, layout = np.arange(6.0).reshape(2, 3), h5py.VirtualLayout((2, 3), float)
    with h5py.File("data/source.h5", "w") as file:
        file["v"] = values
    layout[:] = h5py.VirtualSource("source.h5", "v", (2, 3))
    with h5py.File("data/virtual.h5", "w") as file:
        file.create_virtual_dataset("v", layout)
    with h5py.File("data/source.h5"):  # which may be open meanwhile
        assert np.array_equal(read_array(Path("data/source.h5"), None, (2, 3))[0], values)
    assert np.array_equal(read_array(Path("data/virtual.h5"), "v", (2, 3))[0], values)
    Path("data/source.h5").unlink()
    with pytest.raises(ValueError, match=r"needs v in data/source.h5"):
        read_array(Path("data/virtual.h5"), "v", (2, 3))


@pytest.mark.parametrize("write", [np.savez_compressed, lambda f, **v: scipy.io.savemat(f, v)])
def test_only_the_wanted_array_of_a_workspace_is_read(write):
    save(lambda stream: write(stream, V=V, other=np.zeros((2000, 2000)), settings={"gate": 1}))
    loaded()
    tracemalloc.start()
    assert_close(loaded(), V, 0)
    with pytest.raises(tf.InputError, match=r"shape \(2000, 2000\)"):
        loaded(dataset="other")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_an_hdf5_file_that_another_process_is_writing():
    holder = (
        "import h5py; f = h5py.File('map', 'w'); f['V'] = [[1], [2]]; f.flush(); print(); input()"
    )
    with subprocess.Popen([sys.executable, "-uc", holder], stdin=PIPE, stdout=PIPE) as process:
        process.stdout.readline()
        assert_close(loaded((2, 1)), [[1], [2]], 0)
        process.communicate(b"\n", timeout=20)


def test_keys_for_what_a_file_cannot_say():
    save(lambda stream: np.savetxt(stream, V.T[::-1], delimiter="|"))
    assert_close(loaded(separator="|", transpose=True, flip="y"), V, 0)
    with pytest.raises(tf.InputError, match="flip"):
        loaded(flip="z")
    save(FORMS["meshgrid"])
    assert_close(loaded(dataset="V", transpose=True), V, 0)


@pytest.mark.parametrize("separator", [",", "    "])
def test_a_finite_element_export_with_a_column_for_each_voltage(separator):
    names = ["x", "y", "V (V) @ Vg=0.1", "V (V) @ Vg=0.2"]
    rows = zip(X.flat * (1 + 2e-15 * Y.ravel()), Y.flat, V.flat, 2 * V.ravel(), strict=True)
    lines = [separator.join(map(str, row)) for row in (names, *rows)]
    save(text("% Dimension: 2\n% " + "\n".join(lines)))
    assert_close(loaded(dataset=names[3]), 2 * V, 0)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_layer_is_selected_by_its_name(engine):
    save(netcdf(xr.concat([NAMED, 2 * NAMED], pd.Index(["a", "b"], name="gate")), engine))
    assert_close(loaded(select={"gate": "b"}), 2 * V, 0)


def test_unsigned_bytes():
    counts = (X * 50 + Y).astype("u1")
    save(hdf5(counts.view("i1"), _Unsigned=np.bytes_("true"), valid_range=np.int16([0, 255])))
    assert_close(loaded(), counts, 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("words", ["é", "5 µm, 3 °C", "# ±1 ÷ 2 × 3", "Größe – “x”", "a = 1"])
def test_text_in_each_encoding(encoding, words):
    for content in (words, f"{words}\n" + "1.5e-3;-2;[3]\n" * 300):
        assert decoded(content.replace("\n", "\r\n").encode(encoding)) == content
    assert decoded(f'mass = "2 * π − 1"  # Δ, ħv/a {words}'.encode()).count("π − 1") == 1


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
