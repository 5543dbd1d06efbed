#!/usr/bin/env bash
#SBATCH --job-name=hesspetsc
#SBATCH --ntasks=32
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
#
# A run that outlasts its time limit. Ten minutes before the end it saves, requeues and resumes:
#
#   sbatch drivers/resume.slurm spectrum glacier.nc --modes 5000 --solver block --output ad.h5
#
# Open MPI 5 needs PMIx. If that is not your site's default, export SLURM_MPI_TYPE=pmix first.
set -u

# By default srun may wait without end for the other ranks of one that has died.
export SLURM_WAIT=${SLURM_WAIT:-60}

out_of_time=0
srun hesspetsc "$@" --resume &
step=$!
# srun passes SIGUSR1 on to the ranks, which save what has converged and exit with 3. On SIGTERM
# it would kill them.
trap 'out_of_time=1; kill -USR1 "$step"' USR1
while true; do
    wait "$step"
    status=$?
    kill -0 "$step" 2>/dev/null || break
done

# Any other failure would only happen again.
if ((out_of_time && status != 0)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
