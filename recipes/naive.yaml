# Overlay. Equal shares and no redundancy: every step waits for every worker.
trainer:
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      scheme: naive
      stragglers: null  # the scheme has no use for an earlier config's number
