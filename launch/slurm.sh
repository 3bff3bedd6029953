#!/usr/bin/env bash
# An example to edit; `coca-mpi job` writes one that is sized for a config. From the checkout:
#
#     sbatch launch/slurm.sh configs/quickstart.toml
#
#SBATCH --job-name=coca
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
export SLURM_MPI_TYPE=none  # for the bundled mpirun; remove it if you launch with srun
export SLURM_KILL_BAD_EXIT=0  # otherwise srun may turn exit code 75 into a signal
# Pass on every variable except the lists of visible GPUs, which differ between nodes.
shared=$(compgen -e | grep -vE '_VISIBLE_DEVICES$|^GPU_DEVICE_ORDINAL$' | paste -sd, -)
.venv/bin/mpirun -genvlist "$shared" -n "$SLURM_NTASKS" .venv/bin/python -m coca_mpi run "$@" \
    --resume --set checkpoint.wall_time=00:55:00
status=$?
if [ $status -eq 75 ]; then  # stopped at a checkpoint
    job=$SLURM_JOB_ID
    if [ "$job" = "${SLURM_ARRAY_JOB_ID:-}" ]; then  # this ID alone would name the whole array
        job+=_$SLURM_ARRAY_TASK_ID
    fi
    scontrol requeue "$job"
fi
exit $status
