# One-core jobs on a Slurm whose only node is this machine. Everything listens on 127.0.0.1.
jobqueue:
  slurm:
    cores: 1
    memory: 1GiB
    walltime: "00:30:00"
    worker-extra-args: ["--host", "127.0.0.1"]
    scheduler-options:
      host: 127.0.0.1
