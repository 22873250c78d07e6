#!/bin/bash
# Independent small jobs, each with one shard of the tasks in a file of its own.
#     sbatch --account=A --partition=P array.sbatch INPUT.toml [options of tfmpi run]
#     tfmpi merge INPUT.shard-*.h5
# To repeat only shard 3 of 8:  SHARDS=8 sbatch --array=3 ...
#SBATCH --job-name=tfmpi-array
#SBATCH --array=0-7
#SBATCH --ntasks=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

# Slurm runs a copy of this script, so ask it where the original is.
JOBSCRIPTS=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/[^/]*\.sbatch.*|\1|p' | head -n 1)
source "$JOBSCRIPTS/site.sh"

run_until_done "$@" --shard "$SLURM_ARRAY_TASK_ID/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}"
