#!/usr/bin/env bash
# Runs the driver itself as a Slurm job, for sites that forbid long work on a login node, or whose nodes cannot
# reach it. The driver submits its workers from there. With semc on your PATH, give it the arguments of `semc run`:
#
#   sbatch driver.sbatch config.ini -o out --cluster slurm.yaml --jobs 4
#
# If the time runs out, submit the same line again, and the run resumes.
#
#SBATCH --job-name=semc-driver
#SBATCH --output=semc-driver-%j.log
#SBATCH --open-mode=append
# A small import uses up to four cores; the workers do a large one. --dry-run estimates the memory.
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
# This must cover the workers' wait in the queue too.
#SBATCH --time=12:00:00
# Two minutes before the end, semc is told to cancel its workers.
#SBATCH --signal=B:TERM@120
# After a node's failure the job starts again, and resumes.
#SBATCH --requeue

# With exec, the signal reaches semc and not this shell.
exec semc run "$@"
