# Four agents in four containers, and TensorBoard on http://localhost:6006:
#   docker compose -f docker/compose.yaml up --build
name: torchdec

x-agent: &agent
  image: torchdec
  pull_policy: never
  init: true
  stop_grace_period: 40s  # time for a checkpoint
  networks: [agents]
  volumes: ["runs:/home/agent/runs"]
  # torchrun reads its options from PET_ variables too, so that all agents share one command.
  command: [torchrun, --nnodes=4, --nproc-per-node=1, --master-addr=agent0, --master-port=29500, -m, torchdec]

services:
  agent0:
    <<: *agent
    build: {context: .., dockerfile: docker/Dockerfile}
    environment: {PET_NODE_RANK: "0", GLOO_SOCKET_IFNAME: eth0, OMP_NUM_THREADS: "1"}
  agent1:
    <<: *agent
    depends_on: [agent0]
    environment: {PET_NODE_RANK: "1", GLOO_SOCKET_IFNAME: eth0, OMP_NUM_THREADS: "1"}
  agent2:
    <<: *agent
    depends_on: [agent0]
    environment: {PET_NODE_RANK: "2", GLOO_SOCKET_IFNAME: eth0, OMP_NUM_THREADS: "1"}
  agent3:
    <<: *agent
    depends_on: [agent0]
    environment: {PET_NODE_RANK: "3", GLOO_SOCKET_IFNAME: eth0, OMP_NUM_THREADS: "1"}
  tensorboard:
    image: torchdec
    pull_policy: never
    init: true
    depends_on: [agent0]
    volumes: ["runs:/home/agent/runs:ro"]
    command: [tensorboard, --logdir=runs, --host=0.0.0.0, --port=6006]
    ports: ["127.0.0.1:6006:6006"]

networks:
  agents:
    internal: true  # gloo does not authenticate, so nothing outside may reach it

volumes:
  runs:
