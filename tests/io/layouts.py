"""The scene in every layout, written as each program writes it."""

import bz2
import gzip

import fabio
import h5py
import numpy as np
import scipy.io
import tifffile

from tests.io import scene
from tests.io.scene import (
    COUNT,
    DETECTOR,
    DISTANCE_M,
    ENERGY_EV,
    GEOMETRY,
    PITCH_M,
    PIXEL_M,
    POSITIONS_M,
    POSITIONS_PX,
    PROBE,
    SIDE,
    SOURCE,
    WAVELENGTH_M,
    frames,
    write_cxi,
    write_hdf5,
)

Y_M, X_M = POSITIONS_M.T
TRANSLATION = "entry_1/data_1/translation"
WRITERS = {}


def layout(title):
    """Register a function that writes the scene and returns its path and the settings it needs."""
    return lambda write: WRITERS.setdefault(write.__name__, (write, title))[0]


def table(folder):
    np.savetxt(folder / "xy.csv", POSITIONS_M[:, ::-1], delimiter=",", header="x (m),y (m)")
    return {"positions": folder / "xy.csv", **GEOMETRY}


def write_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            stored = np.atleast_2d(value).T
            if stored.dtype.kind == "c":
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file[name] = stored
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


@layout("CXI")
def cxi(folder):
    return write_cxi(folder / "scan"), {}


@layout("CXI")
def cxi_with_a_turned_detector(folder):
    changes = {
        f"{DETECTOR}/basis_vectors": np.array([[PITCH_M, 0, 0], [0, -PITCH_M, 0]]).T,
        f"{DETECTOR}/corner_position": [1e-3, 1e-3, DISTANCE_M],
        TRANSLATION: np.column_stack([-Y_M, X_M, 0 * X_M]),
        **{f"{DETECTOR}/{key}": None for key in ("x_pixel_size", "y_pixel_size", "distance")},
    }
    return write_cxi(folder / "scan", changes=changes), {}


@layout("CXI")
def cxi_of_pynx(folder):
    changes = {TRANSLATION: scene.translation().T, f"{DETECTOR}/dark": np.full((SIDE, SIDE), 7)}
    return write_cxi(folder / "scan", frames() + 7, changes), {}


@layout("CXI")
def cxi_with_units(folder):
    changes = {TRANSLATION: scene.translation() * 1e6, f"{DETECTOR}/distance": DISTANCE_M * 100}
    units = {f"{TRANSLATION}@units": "microns", f"{DETECTOR}/distance@units": b"cm"}
    return write_cxi(folder / "scan", None, changes, units), {}


@layout("CXI")
def cxi_in_gzip(folder):
    (folder / "scan").write_bytes(gzip.compress(write_cxi(folder / "plain").read_bytes()))
    return folder / "scan", {}


@layout("NeXus NXcxi_ptycho")
def nexus_raster(folder):
    changes = {
        "entry_1/definition": "NXcxi_ptycho",
        TRANSLATION: None,
        "entry_1/data/x": X_M.reshape(7, 7) * 1e3,
        "entry_1/data/y": Y_M.reshape(7, 7) * 1e6,
        f"{SOURCE}/probe": "x-ray",
    }
    units = {"entry_1/data/x@units": "mm", "entry_1/data/y@units": "um"}
    return write_cxi(folder / "scan", frames().reshape(7, 7, SIDE, SIDE), changes, units), {}


def eiger_master(folder, arrays):
    detector = "entry/instrument/detector"
    common = {
        "entry/instrument/beam/incident_wavelength": WAVELENGTH_M * 1e10,
        f"{detector}/detector_distance": DISTANCE_M,
        f"{detector}/x_pixel_size": PITCH_M,
        f"{detector}/detectorSpecific/nimages": COUNT,
    }
    return write_hdf5(folder / "scan", common | arrays), {"positions": table(folder)["positions"]}


@layout("Eiger/NXmx")
def eiger_with_a_spare_link(folder):
    for number, part in enumerate(np.split(frames(), [30]), 1):
        write_hdf5(folder / f"data_{number}.h5", {"entry/data/data": part})
    links = {
        f"entry/data/data_{k:06}": h5py.ExternalLink(f"data_{k}.h5", "/entry/data/data")
        for k in (1, 2, 3)
    }
    return eiger_master(folder, links)


@layout("Eiger/NXmx")
def eiger_virtual_with_channels(folder):
    both = np.stack([frames(), frames() // 2], axis=1)
    write_hdf5(folder / "data.h5", {"data": both})
    path, settings = eiger_master(folder, {"entry/data/channel": ["threshold_1", "threshold_2"]})
    virtual = h5py.VirtualLayout(both.shape, both.dtype)
    virtual[:] = h5py.VirtualSource("data.h5", "data", both.shape)
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("entry/data/data", virtual)
    return path, settings


@layout("ptypy data")
def ptyd(folder):
    arrays = {"meta/energy": ENERGY_EV / 1e3, "meta/distance": DISTANCE_M}
    arrays |= {"meta/psize": [PITCH_M] * 2, "meta/center": [16.0, 16.0]}
    for number, part in enumerate(np.array_split(np.arange(COUNT), 12)):
        arrays[f"chunks/{number}/data"] = frames()[part]
        arrays[f"chunks/{number}/positions"] = POSITIONS_M[part]
    return write_hdf5(folder / "scan", arrays), {}


@layout("PtyLab")
def ptylab(folder):
    arrays = {"ptychogram": frames()[:, ::-1].swapaxes(1, 2), "orientation": [6]}
    arrays |= {"encoder": POSITIONS_M.T, "wavelength": [[WAVELENGTH_M]], "dxd": PITCH_M}
    return write_hdf5(folder / "scan", arrays | {"zo": [DISTANCE_M], "probe": PROBE}), {}


@layout("fold_slice")
def fold_slice(folder):
    write_hdf5(folder / "data_roi0_para.hdf5", {"ppX": X_M[None], "ppY": Y_M[None]})
    return write_hdf5(folder / "data_roi0_dp.hdf5", {"dp": frames()}), GEOMETRY


@layout("ptychodus")
def ptychodus(folder):
    order = np.random.default_rng(0).permutation(COUNT)
    product = {"probe_position_x_m": X_M[order], "probe_position_y_m": Y_M[order]}
    product |= {"probe_position_indexes": order + 5, "probe": PROBE[None, None]}
    sizes = {f"probe@pixel_{side}_m": PIXEL_M for side in ("width", "height")}
    write_hdf5(folder / "product", product, sizes)
    arrays = {"patterns": frames(), "indexes": np.arange(COUNT) + 5}
    return write_hdf5(folder / "scan", arrays), {"positions": folder / "product"}


@layout("ptychodus")
def ptychodus_npz(folder):
    np.savez_compressed(folder / "scan.npz", patterns=frames(), indexes=np.arange(COUNT))
    np.savetxt(folder / "scan.txt", POSITIONS_M[:, ::-1])
    return folder / "scan.npz", {"positions": folder / "scan.txt", **GEOMETRY}


@layout("xptycho")
def xptycho(folder):
    attributes = {"@format_version": 1, "scan@wavelength": WAVELENGTH_M}
    attributes |= {"scan@det_distance": DISTANCE_M, "scan@det_pixel_pitch": PITCH_M}
    arrays = {"scan/frames": frames(), "scan/probe_positions": POSITIONS_M, "sample/probe": PROBE}
    return write_hdf5(folder / "scan", arrays, attributes), {}


@layout("tike NPZ")
def tike_in_bzip2(folder):
    stack = np.fft.ifftshift(frames(), axes=(1, 2))[None]
    np.savez(folder / "plain.npz", data=stack, scan=POSITIONS_PX[None] - 16, probe=PROBE)
    (folder / "scan").write_bytes(bz2.compress((folder / "plain.npz").read_bytes()))
    return folder / "scan", {}


@layout("ptycho_pmace folder")
def ptycho_pmace(folder):
    (folder / "frame_data").mkdir()
    for number, frame in enumerate(frames(np.int64)):
        tifffile.imwrite(folder / "frame_data" / f"frame_data_{number}.tiff", frame)
    rows = [f"{k},{x},{y}" for k, (y, x) in enumerate(POSITIONS_PX)]
    (folder / "Translations.tsv.txt").write_text("\n".join([",FCx,FCy", *rows]))
    return folder, {}


@layout("MATLAB")
def matlab_5(folder):
    arrays = {"diffraction": np.moveaxis(frames(), 0, -1), "p": {"pos_px": POSITIONS_PX}}
    scipy.io.savemat(folder / "scan.mat", arrays, do_compression=True)
    return folder / "scan.mat", {}


@layout("MATLAB")
def matlab_73(folder):
    arrays = {"dp": np.moveaxis(frames(), 0, -1), "x_px": POSITIONS_PX[:, 1], "probe": PROBE}
    return write_matlab_73(folder / "scan", arrays | {"y_px": POSITIONS_PX[:, 0]}), {}


@layout("TIFF")
def tiff_stack(folder):
    tifffile.imwrite(folder / "scan", frames(), byteorder=">", imagej=True)
    return folder / "scan", table(folder)


@layout("TIFF")
def tiff_appended_and_compressed(folder):
    for frame in frames():
        tifffile.imwrite(folder / "scan", frame, append=True, compression="zlib")
    return folder / "scan", table(folder)


@layout("EDF")
def edf_stack(folder):
    image = fabio.edfimage.EdfImage(data=frames()[0])
    for frame in frames()[1:]:
        image.append_frame(data=frame)
    image.write(str(folder / "scan"))
    return folder / "scan", table(folder)


def folder_of(ending, write):
    def write_folder(folder):
        for number, frame in enumerate(frames(np.int32)):
            write(str(folder / f"f_{number}.{ending}"), frame)
        return folder, table(folder)

    WRITERS[f"folder_of_{ending}"] = (write_folder, "folder of frames")


folder_of("cbf", lambda name, frame: fabio.cbfimage.CbfImage(data=frame).write(name))
folder_of("edf", lambda name, frame: fabio.edfimage.EdfImage(data=frame).write(name))
folder_of("edf.gz", lambda name, frame: fabio.edfimage.EdfImage(data=frame).write(name))
folder_of("mat", lambda name, frame: scipy.io.savemat(name, {"frame": frame, "time": 0.1}))


@layout("HDF5")
def any_hdf5(folder):
    arrays = {"raw/pilatus/images": frames(), "raw/preview": frames()[:2]}
    arrays |= {"motors/sample_x": X_M * 1e9, "motors/sample_y": Y_M * 1e9, "energy_kev": 9.1}
    arrays |= {"distance": DISTANCE_M, "raw/pilatus/x_pixel_size": PITCH_M}
    units = {f"motors/sample_{axis}@units": "nm" for axis in "xy"}
    return write_hdf5(folder / "scan", arrays, units), {}


@layout("NPY")
def separate_arrays_in_pixels(folder):
    for name, array in {"scan": np.asfortranarray(frames()), "p": POSITIONS_PX, "d": PROBE}.items():
        np.save(folder / name, array)
    return folder / "scan.npy", {"positions": folder / "p.npy", "probe": folder / "d.npy"}
