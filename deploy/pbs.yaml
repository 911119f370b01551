# Jobs on PBS Pro, OpenPBS or Torque. Only the script has been checked: it has never met a real PBS.
# Copy this file, fill in your site's values, and look at the script with --dry-run. slurm.yaml shows more keys.
jobqueue:
  pbs:
    cores: 8                  # of each job
    memory: 4GiB              # of each job; --dry-run estimates what your data need
    walltime: "01:00:00"
    # queue: workq
    # account: p1234
    # resource-spec: nodes=1:ppn=8,mem=4gb    # for Torque; the default is PBS Pro's select=1:ncpus=...
    # interface: ib0                          # a network that the driver's host and the nodes share

    # PBS does not pass your environment on to a job, so load here what Python needs.
    # job-script-prologue:
    #   - module load python/3.11
