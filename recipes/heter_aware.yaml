# Overlay. Shares in proportion to speed.
trainer:
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      scheme: heter_aware
