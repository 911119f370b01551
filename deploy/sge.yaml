# Jobs on Grid Engine. Only the script has been checked: it has never met a real Grid Engine.
# Copy this file, fill in your site's values, and look at the script with --dry-run. slurm.yaml shows more keys.
jobqueue:
  sge:
    cores: 8                  # of each job
    memory: 4GiB              # of each job; --dry-run estimates what your data need
    walltime: "01:00:00"
    # queue: all.q
    # project: p1234
    # interface: ib0          # a network that the driver's host and the nodes share

    # Each site has its own names for cores and memory, so these two lines must repeat the values above.
    resource-spec: mem_free=512M    # for each core; "qconf -sc" lists the names
    job-extra-directives:
      - -pe smp 8                   # "qconf -spl" lists the parallel environments

    # Grid Engine does not pass your environment on to a job, so load here what Python needs.
    # job-script-prologue:
    #   - module load python/3.11
