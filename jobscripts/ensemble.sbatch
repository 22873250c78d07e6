#!/bin/bash
# Many small tasks, one a rank. Stops before the wall time, and requeues itself until done.
#     sbatch --account=A --partition=P ensemble.sbatch INPUT.toml [options of tfmpi run]
# The signal must come earlier than the longest task takes. tfmpi check gives the memory a rank.
#SBATCH --job-name=tfmpi-ensemble
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

# Slurm runs a copy of this script, so ask it where the original is.
JOBSCRIPTS=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/[^/]*\.sbatch.*|\1|p' | head -n 1)
source "$JOBSCRIPTS/site.sh"

run_until_done "$@"
