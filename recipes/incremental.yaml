# Overlay. Redundant work is ordered only when a worker is late.
trainer:
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      scheme: incremental
      stragglers: null  # the scheme has no use for an earlier config's number
