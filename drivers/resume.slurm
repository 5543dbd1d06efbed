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
# It takes hesspetsc from PATH, or else from $HESSPETSC_VENV, or from .venv where it was submitted.
# Open MPI 5 needs PMIx. If that is not your site's default, export SLURM_MPI_TYPE=pmix first.
set -u

venv=${HESSPETSC_VENV:-${SLURM_SUBMIT_DIR:-.}/.venv}
if ! program=$(command -v hesspetsc || command -v "$venv/bin/hesspetsc"); then
    echo "hesspetsc is neither on PATH nor in $venv/bin. Run scripts/setup, and submit from" \
        "the clone or put its .venv/bin on PATH." >&2
    exit 2
fi
# These stacks of scripts/setup have their own Open MPI, whatever the site's default is.
if grep -qsE '^(conda|fenicsx|debian) ' "${program%/bin/*}/stack"; then
    export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
fi
# By default srun may wait without end for the other ranks of one that has died.
export SLURM_WAIT=${SLURM_WAIT:-60}

output='' previous=''
for word; do
    [[ $previous != --output ]] || output=$word
    [[ $word != --output=* ]] || output=${word#*=}
    previous=$word
done
# A job that is stopped replaces a file only if it has added to it.
saves() {
    [[ ! -e $output ]] || find -L "$(realpath -- "$output")" -type f \
        ! -name '.*.lock' ! -name '.*.partial' -printf '%i %T@\n' | sort
}
before=$(saves)

out_of_time=0
# srun passes SIGUSR1 on to the ranks, which save what they have and exit with 3. On SIGTERM it
# would kill them.
trap 'out_of_time=1; kill -USR1 $!' USR1
srun "$program" "$@" --resume &
step=$!
while true; do
    wait "$step"
    status=$?
    kill -0 "$step" 2>/dev/null || break
done

# Any other failure would only happen again, and so would a run that added nothing.
((out_of_time && status != 0)) || exit "$status"
if [[ $(saves) != "$before" ]]; then
    scontrol requeue "$SLURM_JOB_ID"
else
    echo "This run added nothing to $output, so it is the last. Give more --time or --ntasks." >&2
fi
exit "$status"
