# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: auto
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      scheme: heter_aware
      stragglers: null
      partitions: 3
      throughputs: null
      dedicated_master: false
      timeout: 120.0
      start_method: popen
      max_restarts: 3
      accelerator: null
      parallel_devices: null
      cluster_environment: null
      checkpoint_io: null
      precision_plugin: null
  devices: '3'
  num_nodes: 1
  precision: null
  logger: null
  callbacks:
  - class_path: lightning.pytorch.callbacks.ModelCheckpoint
    init_args:
      dirpath: null
      filename: last
      monitor: null
      verbose: false
      save_last: null
      save_top_k: 1
      save_on_exception: false
      save_weights_only: false
      mode: min
      auto_insert_metric_name: true
      every_n_train_steps: null
      train_time_interval: null
      every_n_epochs: null
      save_on_train_epoch_end: null
      enable_version_counter: true
  - class_path: lightning.pytorch.callbacks.ModelCheckpoint
    init_args:
      dirpath: null
      filename: best
      monitor: val_top1
      verbose: false
      save_last: null
      save_top_k: 1
      save_on_exception: false
      save_weights_only: false
      mode: max
      auto_insert_metric_name: true
      every_n_train_steps: null
      train_time_interval: null
      every_n_epochs: null
      save_on_train_epoch_end: null
      enable_version_counter: true
  - class_path: lightning.pytorch.callbacks.LearningRateMonitor
    init_args:
      logging_interval: null
      log_momentum: false
      log_weight_decay: false
  - class_path: lightning_hetgc.FaultInjector
    init_args:
      speeds: null
      seconds_per_sample: null
      faults:
      - kind: delay
        ranks: null
        count: null
        start: 0
        stop: null
        every: 1
        probability: 1.0
        seconds: 5.0
        factor: 0.5
      jitter: 0.0
      seed: 0
  fast_dev_run: false
  max_epochs: 2
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: 1
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: res
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: lightning_hetgc.workloads.ImageClassifier
  init_args:
    network:
      class_path: lightning_hetgc.workloads.ResNet34
      init_args:
        num_classes: 1000
    num_classes: 1000
    learning_rate: 0.1
    momentum: 0.9
    nesterov: true
    weight_decay: 0.0001
    label_smoothing: 0.0
    schedule: step
    warmup: 0.0556
    milestones:
    - 0.3333
    - 0.6667
    - 0.8889
    reference_batch_size: 256
data:
  class_path: lightning_hetgc.workloads.ImageNetDataModule
  init_args:
    root: data/imagenet
    batch_size: 4
    num_workers: 0
    image_size: 224
optimizer: null
lr_scheduler: null
ckpt_path: null
weights_only: null
