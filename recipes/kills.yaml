# Overlay. Every 500 steps, one worker chosen at random is killed with SIGKILL. It is started again and rejoins.
trainer:
  strategy:
    class_path: lightning_hetgc.HetGCStrategy
    init_args:
      max_restarts: 1000
  callbacks+:
    - class_path: lightning_hetgc.FaultInjector
      init_args:
        faults:
          - kind: kill
            start: 250
            every: 500
