#!/bin/bash
# One large system, shared by all ranks. An evolution checkpoints, and goes on after a requeue.
#     sbatch --account=A --partition=P large.sbatch INPUT.toml [options of tfmpi run]
#SBATCH --job-name=tfmpi-large
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --mem-per-cpu=4G
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

# Slurm runs a copy of this script, so ask it where the original is.
JOBSCRIPTS=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/[^/]*\.sbatch.*|\1|p' | head -n 1)
source "$JOBSCRIPTS/site.sh"

# Some versions of Slurm set SLURM_NTASKS only if --ntasks was given.
run_until_done "$@" --ranks-per-task "${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))}"
