# Overlay. At every step, one worker chosen at random is held back for five seconds or until the step is over.
trainer:
  callbacks+:
    - class_path: lightning_hetgc.FaultInjector
      init_args:
        faults:
          - kind: delay
            seconds: 5
