# The one place for what differs between clusters. Each job script reads it.

# Runs a command where tfmpi is installed. On the site's own stack, replace the body by, say,
#     module load python petsc/complex slepc/complex hdf5/parallel && "$@"
in_environment() {
    "$JOBSCRIPTS/../with-env" "$@"
}

# Starts a command on all ranks of the job. The MPICH of ./with-env needs --mpi=pmi2.
# Without --export=ALL, srun would inherit sbatch's --export, and the ranks might not find tfmpi.
# Without --kill-on-bad-exit, the other ranks would wait until the wall time for one that was killed.
launch() {
    in_environment srun --mpi=pmi2 --export=ALL --kill-on-bad-exit=1 "$@"
}

# A job is not put back in the queue once it has stopped so often in a row with nothing gained.
MAX_IDLE_STOPS=3
# tfmpi stops this many seconds before the wall time, should Slurm's warning have come too early.
WALL_TIME_MARGIN=20

# Runs tfmpi, and puts the job back in the queue if it stopped with work left.
run_until_done() {
    local code=0 argument arguments=() end stop="" idle_stops=0 has_begun=yes
    local idle_file=$PWD/.tfmpi-$SLURM_JOB_ID.idle
    export TFMPI_STOP_FILE=$PWD/.tfmpi-$SLURM_JOB_ID.stop
    if [ "${SLURM_RESTART_COUNT:-0}" -eq 0 ]; then
        has_begun=no
    elif [ -s "$idle_file" ]; then
        read -r idle_stops has_begun <"$idle_file"
    fi
    for argument in "$@"; do
        # A requeued job must go on with its own result, not discard it.
        if [ "$argument" != --overwrite ] || [ "$has_begun" = no ]; then
            arguments+=("$argument")
        fi
    done
    if end=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format='%A %e' | sed -n "s/^$SLURM_JOB_ID //p") &&
        [ -n "$end" ] && end=$(date --date="$end" +%s 2>/dev/null); then
        local seconds=$((end - $(date +%s) - WALL_TIME_MARGIN))
        arguments=(--time-limit "$((seconds > 0 ? seconds : 1))" "${arguments[@]}")
    fi
    rm -f "$TFMPI_STOP_FILE" "$idle_file"

    launch tfmpi run "${arguments[@]}" || code=$?

    if [ -s "$TFMPI_STOP_FILE" ]; then
        stop=$(<"$TFMPI_STOP_FILE") has_begun=yes
        rm "$TFMPI_STOP_FILE"
    elif [ "$code" -eq $((128 + $(kill -l USR1))) ]; then
        stop="no progress" # the warning came before Python could catch it
    else
        return "$code"
    fi
    if [ "$stop" != progress ]; then
        if ((idle_stops + 1 >= MAX_IDLE_STOPS)); then
            echo "tfmpi: $MAX_IDLE_STOPS runs in a row stopped before they got anywhere, so this job" \
                "ends. Give sbatch a --time well above the lead time of its --signal." >&2
            return 75
        fi
        echo "$((idle_stops + 1)) $has_begun" >"$idle_file"
    fi
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
    return 75
}
