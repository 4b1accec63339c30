# Overlay. Cyclic repetition: equal shares, whatever the workers' speeds.
trainer:
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      scheme: cyclic
