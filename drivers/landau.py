"""Fig. 10: disorder in the field broadens the zeroth Landau level of Wilson fermions, but not
that of tangent fermions. About a minute on two cores; the paper has --width 100 --samples 1000.

    mpirun -n 2 python landau.py
"""

import argparse

import numpy as np

import tfmpi as tf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--width", type=int, default=50, help="of the stripes; an even number")
parser.add_argument("--samples", type=int, default=6)
options = parser.parse_known_args()[0]  # the rest is for PETSc
width, field = options.width, np.pi / options.width


def stripes(x, y):
    return np.select([y < width, y < 2 * width, y < 3 * width], [1, 0, -1], 0)


def levels(sample, scheme, disorder):
    noise = tf.Disorder(disorder * field, where=lambda x, y: stripes(x, y) != 0, zero_mean=True)
    lattice = tf.Lattice(width + 1, 4 * width + 1)
    flux = [lambda x, y: field * stripes(x, y), noise]
    found = tf.spectrum(tf.Model(lattice, scheme, flux=flux, sample=sample), 2 * width)
    return found.to_dataset("energies")


over = {"scheme": ["paper", "wilson"], "disorder": [0, 1]}
tf.sweep(
    levels, over, samples=options.samples, output="landau-script.h5", settings={"width": width}
)

if tf.rank() == 0:
    tf.plot("landau-script.h5", "landau-script.png")
    sizes = np.sort(abs(tf.load("landau-script.h5").energies.values)) / np.sqrt(2 * field)
    print("Quartiles of |E| / E_1 in the zeroth Landau level")
    for scheme, pair in zip(over["scheme"], sizes[..., : round(0.88 * width)], strict=True):
        for name, zeroth in zip(("clean", "disordered"), pair, strict=True):
            print(
                f"  {scheme}, {name}:",
                *(f"{q:.2e}" for q in np.quantile(zeroth, [0.25, 0.5, 0.75])),
            )
