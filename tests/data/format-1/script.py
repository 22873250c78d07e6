"""usage: script.py SAMPLES OUTPUT"""

import sys

import tfmpi as tf

SIZE = 5
LATTICE = tf.Lattice(SIZE, SIZE)


def task(sample, strength):
    model = tf.Model(LATTICE, mass=tf.Disorder(strength), sample=sample)
    found = tf.spectrum(model, 4)
    return {"energies": ("level", found.energies), "density": found.local_density(), "size": SIZE}


samples, output = int(sys.argv[1]), sys.argv[2]
tf.sweep(task, {"strength": [1, 2]}, samples=samples, output=output, settings={"count": 4})
