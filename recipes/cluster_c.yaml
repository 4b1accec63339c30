# Overlay. The paper's Cluster-C, emulated by 32 processes on this host. A worker's speed is its number of vCPUs.
trainer:
  accelerator: cpu
  devices: 32
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      start_method: fork  # the workers share one import of torch
      partitions: fine  # whole batches cannot follow such unequal speeds
      throughputs: &speeds [
        2, 4, 4, 4, 4, 8, 8, 8, 8, 8, 8, 8, 8, 8, 8, 12, 12, 12, 12, 12, 12, 12, 12, 12, 12, 12, 12, 16, 16,
        16, 16, 16
        ]
  callbacks+:
    - class_path: lightning_hetgc.FaultInjector
      init_args:
        speeds: *speeds
