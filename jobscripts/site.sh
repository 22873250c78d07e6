# The one place for what differs between clusters. Each job script reads it.

# Runs a command where tfmpi is installed. On the site's own stack, replace the body by, say,
#     module load python petsc/complex slepc/complex hdf5/parallel && "$@"
in_environment() {
    "$JOBSCRIPTS/../with-env" "$@"
}

# Starts a command on all ranks of the job. The MPICH of ./with-env needs --mpi=pmi2.
launch() {
    in_environment srun --mpi=pmi2 "$@"
}

# Runs tfmpi, and puts the job back in the queue if it stopped with work left.
run_until_done() {
    local code=0 argument arguments=()
    for argument in "$@"; do
        # A requeued job must go on with its own result, not discard it.
        if [ "$argument" != --overwrite ] || [ "${SLURM_RESTART_COUNT:-0}" -eq 0 ]; then
            arguments+=("$argument")
        fi
    done
    launch tfmpi run "${arguments[@]}" || code=$?
    if [ "$code" -eq 75 ]; then
        scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
    fi
    return "$code"
}
