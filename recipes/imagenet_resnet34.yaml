# ResNet-34 on ImageNet. There is one worker for each GPU; on a CPU, choose how many with --trainer.devices.
seed_everything: 0
trainer:
  max_epochs: 90
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      partitions: fine  # BatchNorm sees parts of 16 samples; by default it would get 32 or more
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
      class_path: lightning_hetgc.workloads.ResNet34
    num_classes: 1000  # a subset of the classes leaves the last logits unused
    learning_rate: 0.1
    reference_batch_size: 256  # the rate follows the global batch
    max_batch_scale: 32
    nesterov: true
    weight_decay: 0.0001
    schedule: step
    warmup: 0.0556  # 5 epochs of 90
    milestones: [0.3333, 0.6667, 0.8889]  # epochs 30, 60 and 80
data:
  class_path: lightning_hetgc.workloads.ImageNetDataModule
  init_args:
    root: data/imagenet
    batch_size: 64  # for each worker
    num_workers: 4
