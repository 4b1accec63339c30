# The demo's model and data on four CPU workers, with no emulated speeds or faults. It needs no download.
seed_everything: 0
trainer:
  accelerator: cpu
  devices: 4
  max_epochs: 7
  log_every_n_steps: 5
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        filename: last
model:
  class_path: lightning_hetgc.workloads.ImageClassifier
  init_args:
    network:
      class_path: lightning_hetgc.workloads.SmallCNN
    num_classes: 10
    learning_rate: 0.1
    reference_batch_size: 144
    max_batch_scale: 1  # a larger batch leaves too few steps to warm up to a higher rate
    nesterov: true
    schedule: cosine
    warmup: 0.1
data:
  class_path: lightning_hetgc.workloads.DigitsDataModule
  init_args:
    batch_size: 36  # for each worker, so the global batch is 144
