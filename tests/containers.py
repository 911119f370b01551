"""One set of frames in each container, written from the formats' descriptions."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from semc_dask import InputOptions
from semc_dask.api.inputs import open_input
from tests.plain import dense

PLANCK_LIGHT_JOULE_M = 6.62607015e-34 * 299792458


@dataclass
class Recording:
    """Frames (pattern, x, y) of a flat detector, with the beam polarised along x."""

    frames: np.ndarray
    bad: np.ndarray
    center: tuple
    distance_m: float = 0.3
    pixel_m: float = 2e-3
    wavelength_m: float = 5e-10

    @property
    def xyz(self):
        x, y = (np.indices(self.bad.shape).T - self.center).T * self.pixel_m
        return np.stack([x, y, np.full_like(x, self.distance_m)])

    @property
    def rays(self):
        return (self.xyz / np.linalg.norm(self.xyz, axis=0)).reshape(3, -1).T

    @property
    def q_voxels(self):
        return (self.rays - [0, 0, 1]) * self.distance_m / self.pixel_m

    @property
    def correction(self):
        values = self.rays[:, 2] ** 3 * (1 - self.rays[:, 0] ** 2)
        return values / values.mean()

    @property
    def flat(self):
        return self.frames.reshape(len(self.frames), -1)

    @property
    def flags(self):
        return {
            "distance_mm": 1e3 * self.distance_m,
            "pixel_size_mm": 1e3 * self.pixel_m,
            "wavelength_angstrom": 1e10 * self.wavelength_m,
            "center_pixels": self.center,
            "polarization": "x",
        }


def load(path, **options):
    """A source with its warnings, and all its counts (pattern, pixel)."""
    with open_input(Path(path), InputOptions(**options)) as source:
        source.read(0, 2)
        counts = dense(source.read(0, source.n_patterns + 5), len(source.detector))
        return source, counts, " ".join(source.warnings())


def save(path, datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


def config(folder, *lines, head=""):
    (folder / "config.ini").write_text(head + "\n[emc]\n" + "\n".join(lines) + "\n", encoding="utf-8")
    return folder / "config.ini"


def lists_of(counts):
    ones, multi = (
        [np.flatnonzero(row).astype("i4") for row in chosen] for chosen in (counts == 1, (counts != 0) & (counts != 1))
    )
    return {
        "place_ones": ones,
        "place_multi": multi,
        "count_multi": [row[at] for row, at in zip(counts, multi, strict=True)],
    }


def flat_lists(counts):
    lists = lists_of(counts)
    lengths = {"ones": [*map(len, lists["place_ones"])], "multi": [*map(len, lists["place_multi"])]}
    return lengths | {name: np.concatenate(rows) for name, rows in lists.items()}


def binary(path, counts):
    header = np.r_[counts.shape, 0, np.arange(253)]  # Writers may leave their own numbers in the header.
    np.concatenate([header, *flat_lists(counts).values()]).astype("<i4").tofile(path)
    return path


def ragged(path, counts):
    with h5py.File(path, "w") as file:
        file["num_pix"] = [counts.shape[1]]
        for name, rows in lists_of(counts).items():
            target = file.create_dataset(name, (len(rows),), h5py.vlen_dtype("i4"))
            for index, row in enumerate(rows):
                if len(row):
                    target[index] = row
    return path


def emcfile(path, counts):
    with h5py.File(path, "w") as file:
        file.attrs.update(num_pix=counts.shape[1], num_data=len(counts), version="2")
        file.update({name: np.array(values, "i4") for name, values in flat_lists(counts).items()})
    return path


def dense_integers(path, counts, kind=1):
    header = np.r_[counts.shape, kind, np.zeros(253)].astype("<i4")
    path.write_bytes(header.tobytes() + counts.astype("<i4" if kind == 1 else "<f8").tobytes())
    return path


def dense_floats(path, counts):
    return dense_integers(path, counts, 2)


def hdf5_detector(path, r):
    radius = r.distance_m / r.pixel_m
    fields = dict(zip(("qx", "qy", "qz"), r.q_voxels.T, strict=True))
    return save(path, fields | {"corr": r.correction, "mask": 2 * r.bad.ravel(), "detd": radius, "ewald_rad": radius})


def detector_text(r, long_header=True):
    radius, rows = r.distance_m / r.pixel_m, np.c_[r.q_voxels, r.correction, 2 * r.bad.ravel()]
    header = f"{len(rows)} {radius:.8f} {radius:.8f}" if long_header else f"{len(rows)}"
    return "\n".join([header, *("{:.10e} {:.10e} {:.10e} {:.10e} {:.0f}".format(*row) for row in rows)]) + "\n"


def parameters_text(r):
    return (
        f"[parameters]\ndetd = {1e3 * r.distance_m:.1f}\npixsize = {1e3 * r.pixel_m:.4f}\n"
        f"lambda = {1e10 * r.wavelength_m:.2f}\ndetsize = {r.bad.shape[0]} {r.bad.shape[1]}\nstoprad = 2\n"
        f"polarization = x\n[make_detector]\ncenter = {r.center[0]:.1f} {r.center[1]:.1f}\n"
    )


def geom_text(r, n_panels=3):
    """Panels that follow one another along the slow axis."""
    rows, lines = r.bad.shape[0] // n_panels, [f"clen = {r.distance_m}", f"res = {1 / r.pixel_m:.4f}"]
    lines += [f"wavelength = {1e10 * r.wavelength_m:.2f} A", "dim0 = %", "dim1 = ss", "dim2 = fs"]
    for panel in range(n_panels):
        keys = {"min_ss": panel * rows, "max_ss": (panel + 1) * rows - 1, "min_fs": 0, "max_fs": r.bad.shape[1] - 1}
        keys |= {"ss": "+1.0x -0.0y", "fs": "y", "corner_x": panel * rows - r.center[0] - 0.5}
        lines += [f"p{panel}/{key} = {value}" for key, value in (keys | {"corner_y": -r.center[1] - 0.5}).items()]
    return "\n".join(lines) + "\n"


def _dragonfly(write):
    def container(folder, r):
        write(folder / "photons.emc", r.flat)
        hdf5_detector(folder / "detector.h5", r)
        head = f"[parameters]\nlambda = {1e10 * r.wavelength_m}"
        return config(folder, "in_photons_file = photons.emc", "in_detector_file = detector.h5", head=head), {}

    return container


def _text_detector(folder, r):
    (folder / "det.dat").write_text(detector_text(r, long_header=False))
    flags = {"detector": folder / "det.dat", "photon_energy_ev": 12398.42e-10 / r.wavelength_m}
    return binary(folder / "photons.emc", r.flat), flags


def _parameters(folder, r):
    binary(folder / "photons.emc", r.flat)
    (2 * r.bad).astype("u1").tofile(folder / "mask.byt")
    head = parameters_text(r) + "in_mask_file = mask.byt\nout_detector_file = data/det.h5"
    lines = "in_photons_file = photons.emc", "in_detector_file = make_detector:::out_detector_file"
    return config(folder, *lines, head=head), {}


def _list(folder, r):
    path, _ = _dragonfly(binary)(folder, r)
    (folder / "runs").mkdir()
    ragged(folder / "runs/a 1.emc", r.flat[:1])
    save(folder / "runs/empty.h5", {"hits": r.frames[:0]})
    save(folder / "runs/b.h5", {"hits": r.frames[1:], "dark": r.frames[1:] + 1})
    (folder / "runs/all.txt").write_text("a 1.emc\nruns/empty.h5 hits\nb.h5 /hits\n")
    path.write_text(path.read_text().replace("in_photons_file = photons.emc", "in_photons_list = runs/all.txt"))
    return path, {}


def _npy(folder, r):
    np.save(folder / "frames.npy", r.frames.astype("f4"))
    np.save(folder / "mask.npy", r.bad.astype(float))
    return folder / "frames.npy", r.flags | {"mask": folder / "mask.npy", "mask_polarity": "1-bad"}


def _fortran_rows(folder, r):
    path, flags = _npy(folder, r)
    np.save(path, np.asfortranarray(r.flat.astype(">i4")))
    return path, flags | {"frame_shape": r.bad.shape}


def _stack(folder, r):
    path = save(folder / "run.h5", {"run/frames": r.frames, "run/dark": r.frames + 1, "run/ok": ~r.bad})
    return path, r.flags | {"dataset": "run/frames", "mask_dataset": "run/ok", "mask_polarity": "1-good"}


def _detector_units(folder, r):
    noise = np.random.default_rng(0).uniform(-55, 55, r.frames.shape)
    frames = np.where(r.bad, np.nan, 130 * r.frames + noise).astype("f4")
    return save(folder / "adu.h5", {"frames": frames}), r.flags | {"adu_per_photon": 130}


def cxi_file(folder, r, detector, source=None, frames=None):
    path = folder / "data.cxi"
    source = source or {"energy": PLANCK_LIGHT_JOULE_M / r.wavelength_m}
    save(
        path,
        {f"entry_1/instrument_1/detector_1/{name}": value for name, value in detector.items()}
        | {f"entry_1/instrument_1/source_1/{name}": value for name, value in source.items()}
        | {"entry_1/instrument_1/detector_1/data": r.frames.astype("u2") if frames is None else frames}
        | {"entry_1/data_1/data": h5py.SoftLink("/entry_1/instrument_1/detector_1/data")},
    )
    return path


def _corner(r):
    return r.xyz[:, 0, 0] - [r.pixel_m / 2, r.pixel_m / 2, 0]


def _cxi(folder, r):
    detector = {"corner_position": _corner(r), "basis_vectors": np.eye(2, 3) * r.pixel_m}
    return cxi_file(folder, r, detector | {"mask": np.where(r.bad, 0x200, 0x1000).astype("u4")}), {}


def _cxi_modules(folder, r):
    shape = (3, -1, r.bad.shape[1])
    corners = _corner(r) * [1, 1, 0] + np.outer(range(3), [len(r.bad) // 3 * r.pixel_m, 0, 0])
    detector = {"corner_position": corners, "basis_vectors": [np.eye(2, 3) * r.pixel_m] * 3}
    detector |= {"distance": [r.distance_m] * len(r.frames), "mask": 8 * r.bad.reshape(shape)}
    return cxi_file(folder, r, detector, frames=r.frames.reshape(len(r.frames), *shape).astype("f2")), {}


def _european_xfel(folder, r):
    detector = {"xyz_map": r.xyz, "x_pixel_size": r.pixel_m, "good_pixels": ~r.bad, "mask": r.frames >= 0}
    return cxi_file(folder, r, detector, {"photon_wavelength": [r.wavelength_m] * len(r.frames)}), {}


def _geom(folder, r):
    (folder / "tiles.geom").write_text("data = /data/data\nmask = /data/mask\nmask_good = 0x01\n" + geom_text(r))
    path = save(folder / "run.h5", {"data/data": r.frames, "data/mask": 3 * ~r.bad, "other": r.frames + 1})
    return path, {"detector": folder / "tiles.geom"}


def _skopi(folder, r):
    q = ((r.rays - [0, 0, 1]) / r.wavelength_m).reshape(1, *r.bad.shape, 3)
    frames = r.frames[:, None].astype("f4")
    path = save(folder / "skopi.h5", {"pixel_position_reciprocal": q, "photons": frames, "intensities": frames + 0.5})
    return path, {"mask": save(folder / "mask.h5", {"entry_1/good_pixels": ~r.bad, "entry_1/bad_pixels": r.bad})}


def singfel(folder, r):
    geometry = {"detectorDist": r.distance_m, "pixelWidth": r.pixel_m, "pixelHeight": r.pixel_m, "mask": 1.0 - r.bad}
    datasets = {f"params/geom/{name}": value for name, value in geometry.items()}
    datasets |= {f"data/{7 * index + 1:07d}/data": frame for index, frame in enumerate(r.frames)}
    return save(folder / "singfel.h5", datasets | {"params/beam/photonEnergy": 12398.42e-10 / r.wavelength_m})


def condor(folder, r):
    """Its fast axis is x, so the frames are turned."""
    each = {"detector/cx": r.center[0], "detector/cy": r.center[1], "detector/nx": len(r.bad)}
    each |= {"detector/distance": r.distance_m, "detector/pixel_size": r.pixel_m, "source/wavelength": r.wavelength_m}
    each |= {"entry_1/data_1/mask": (512 * r.bad.T).astype("u2")}
    datasets = {name: [value] * len(r.frames) for name, value in each.items()}
    return save(folder / "condor.cxi", datasets | {"entry_1/data_1/data": r.frames.swapaxes(1, 2).astype(float)})


CONTAINERS = {
    **{write.__name__: _dragonfly(write) for write in (binary, ragged, emcfile, dense_integers, dense_floats)},
    "text detector": _text_detector,
    "parameters": _parameters,
    "list": _list,
    "npy": _npy,
    "npy rows": _fortran_rows,
    "hdf5 stack": _stack,
    "detector units": _detector_units,
    "cxi": _cxi,
    "cxi modules": _cxi_modules,
    "cxi pixel map": _european_xfel,
    "geom": _geom,
    "skopi": _skopi,
    "singfel": lambda folder, r: (singfel(folder, r), {"center_pixels": r.center}),
}
"""Each takes a folder and a recording to the input's path and its options."""


def recording(n_patterns=6, shape=(12, 10), center=(5.5, 4.0)):
    bad = np.zeros(shape, bool)
    bad[3], bad[7, 2] = True, True
    return Recording(np.random.default_rng(3).poisson(0.8, (n_patterns, *shape)) * ~bad, bad, center)
