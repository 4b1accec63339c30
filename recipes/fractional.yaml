# Overlay. Fractional repetition. The number of workers must be a multiple of stragglers + 1.
trainer:
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      scheme: fractional
