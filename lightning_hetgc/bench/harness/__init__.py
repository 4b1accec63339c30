"""What the experiments run on: processes, network namespaces, timed runs, workloads and faults."""
