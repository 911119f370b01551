# Jobs on LSF. Only the script has been checked: it has never met a real LSF.
# Copy this file, fill in your site's values, and look at the script with --dry-run. slurm.yaml shows more keys.
jobqueue:
  lsf:
    cores: 8                  # of each job
    memory: 4GiB              # of each job; --dry-run estimates what your data need
    walltime: "01:00"         # hours and minutes
    # queue: normal
    # project: p1234
    # lsf-units: mb           # the unit of -M, if lsf.conf does not give it
    # use-stdin: false        # for sites that want "bsub SCRIPT" in place of "bsub < SCRIPT"
    # interface: ib0          # a network that the driver's host and the nodes share
