"""Runs any input file, as `tfmpi run` does:  mpirun -n 2 python run.py INPUT.toml [options]"""

import sys

from tfmpi.cli import main

sys.exit(main(["run", *sys.argv[1:]]))
