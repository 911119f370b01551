# Jobs on Slurm. Copy this file, fill in your site's values, and look at the script before you submit it:
#
#   semc run config.ini -o out --cluster slurm.yaml --jobs 4 --dry-run
#
# The keys are dask-jobqueue's. docs/how-to/cluster.md says what semc does with them.
jobqueue:
  slurm:
    cores: 8                  # of each job
    memory: 4GiB              # of each job; --dry-run estimates what your data need
    walltime: "01:00:00"      # short jobs start sooner, and one that runs out is replaced
    # queue: short            # the partition
    # account: p1234

    # A network that the driver's host and the nodes share. Set it if jobs cannot reach the scheduler.
    # interface: ib0

    # Jobs use the Python that runs semc, so the nodes must see it. These lines run before it.
    # job-script-prologue:
    #   - module load python/3.11

    # Each becomes an #SBATCH line.
    # job-extra-directives:
    #   - --qos=normal
    # job-directives-skip: ["--mem"]    # for sites that give out whole nodes and refuse --mem

    # Fixed ports, for a firewall or a standing SSH tunnel.
    # scheduler-options:
    #   port: 8786
    #   dashboard_address: 127.0.0.1:8787
