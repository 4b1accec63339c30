# Overlay. Shares in proportion to speed, and any complete group of workers finishes a step.
trainer:
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      scheme: group
