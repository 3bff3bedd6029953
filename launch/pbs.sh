#!/usr/bin/env bash
# An example to edit; `coca-mpi job` writes one that is sized for a config. From the checkout:
#
#     qsub -v CONFIG=configs/quickstart.toml launch/pbs.sh
#
#PBS -N coca
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=01:00:00
#PBS -j oe

cd "$PBS_O_WORKDIR" || exit
export OMP_NUM_THREADS=1
if tmrsh=$(command -v pbs_tmrsh); then  # so that the bundled mpirun needs no ssh
    export HYDRA_LAUNCHER=rsh HYDRA_LAUNCHER_EXEC=$tmrsh
fi
# Pass on every variable except the lists of visible GPUs, which differ between nodes.
shared=$(compgen -e | grep -vE '_VISIBLE_DEVICES$|^GPU_DEVICE_ORDINAL$' | paste -sd, -)
ranks=$(wc -l <"$PBS_NODEFILE")
.venv/bin/mpirun -genvlist "$shared" -n "$ranks" .venv/bin/python -m coca_mpi run "$CONFIG" \
    --resume --set checkpoint.wall_time=00:55:00
status=$?
if [ $status -eq 75 ]; then  # stopped at a checkpoint
    qsub -v "CONFIG=$CONFIG" launch/pbs.sh
fi
exit $status
