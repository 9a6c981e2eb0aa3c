defaults:
  - torchdec_schema
  - _self_
  - algorithm: gradient_tracking
  - topology: ring
  - data: breast_cancer
  - partition: iid
  - model: logistic
  - prox: none
  - optimizer: sgd
  - schedule: constant
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

agents: null            # the number of torchrun processes, or 8 without torchrun
l2: null                # adds l2/2 |x|^2 to each agent's loss; 0.01 for logistic regression, else 0
l2_last: null           # another l2 for the last agent, which lets the others' be negative
class_weight: null      # balanced gives every class the same total weight, for a rare outcome
steps: null             # at most 200,000 for convex models; 1,000 for nets
tol: null               # stop a convex run once every agent is this close, relative to the loss's unit; 0 for never; 1e-8 if steps is not set
eval_every: null        # steps between evaluations; by default spaced to cost little
batch_size: null        # rows an agent and step: all for convex models, 8 with an estimator, 64 for nets
adapt_batches: false    # give slow agents smaller batches of a net's data, so that nobody waits
seed: 0
dtype: null             # float64 for convex models, float32 for nets
device: cpu
timeout: 300            # seconds to wait for another agent that is silent
min_agents: null        # with peers or sites, fewer live agents than this wait; by default more than half
patience: 2.0           # with peers or sites, seconds of silence after which an agent counts as lost
bridge: false           # add links where lost agents leave your own graph in parts
deaths: null            # in one process, the agents that die at a step: '{100:[3,5],200:7}'
returns: null           # and those that come back
force: false            # run a method in a setting that it does not support
out: null               # the run's folder; runs/<date>_<time>
checkpoint_every: null  # steps; by default once a minute; 0 for only at the end and on SIGTERM
resume: false           # carry on from the checkpoint in out
preview: false          # show what this site would send under partition=local, and stop

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${torchdec.scratch:}
  job:
    name: torchdec
  help:
    app_name: torchdec-train
    template: |
      Train a model with decentralized agents, simulated in one process or launched by torchrun.

      Examples
        torchdec-train data=a9a l2=1e-3 algorithm=mudag agents=100 topology=erdos_renyi tol=1e-10
        torchrun --standalone --nproc-per-node 4 -m torchdec data=digits model=cnn optimizer=adam
        torchdec-train experiment=dda_lasso

      Groups (group=option)

      $APP_CONFIG_GROUPS
      Settings (key=value). null takes a default that suits the model, and auto is worked out from the problem.

      $CONFIG
      Flags: --multirun sweeps over a,b,c values; --config-dir adds your own groups; --cfg job prints the settings.
