# AlexNet on CIFAR-10. There is one worker for each GPU; on a CPU, choose how many with --trainer.devices.
seed_everything: 0
trainer:
  max_epochs: 100
  gradient_clip_val: 5.0
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      partitions: fine  # BatchNorm sees parts of 8 samples; by default a batch of 32 would stay whole
      share_evaluation: true
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        filename: last
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        filename: best
        monitor: val_top1
        mode: max
    - class_path: lightning.pytorch.callbacks.LearningRateMonitor
model:
  class_path: lightning_hetgc.workloads.ImageClassifier
  init_args:
    network:
      class_path: lightning_hetgc.workloads.AlexNet
    num_classes: 10
    learning_rate: 0.05
    reference_batch_size: 128  # the rate follows the global batch
    max_batch_scale: 8
    nesterov: true
    weight_decay: 0.0005
    schedule: cosine
    warmup: 0.1
data:
  class_path: lightning_hetgc.workloads.CIFAR10DataModule
  init_args:
    root: data/cifar10
    batch_size: 32  # for each worker
