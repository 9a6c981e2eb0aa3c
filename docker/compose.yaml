# Four agents in four containers, which outlive the loss of any one, and TensorBoard on http://localhost:6006:
#   TORCHDEC_SECRET=$(openssl rand -hex 32) docker compose -f docker/compose.yaml up --build
name: torchdec

x-environment: &environment
  TORCHDEC_PEERS: agent0:29600,agent1:29600,agent2:29600,agent3:29600
  TORCHDEC_SECRET: ${TORCHDEC_SECRET:?set it to a long, random text}
  TORCHDEC_LISTEN: 0.0.0.0:29600  # a restarted container may get another address
  OMP_NUM_THREADS: "1"

x-agent: &agent
  image: torchdec
  pull_policy: never
  init: true
  restart: on-failure:5
  stop_grace_period: 40s  # time for a checkpoint
  networks: [agents]
  volumes: ["runs:/home/agent/runs"]
  command: [python, -m, torchdec, out=runs/compose, resume=true]

services:
  agent0:
    <<: *agent
    build: {context: .., dockerfile: docker/Dockerfile}
    environment: {<<: *environment, TORCHDEC_AGENT: "0"}
  agent1:
    <<: *agent
    environment: {<<: *environment, TORCHDEC_AGENT: "1"}
  agent2:
    <<: *agent
    environment: {<<: *environment, TORCHDEC_AGENT: "2"}
  agent3:
    <<: *agent
    environment: {<<: *environment, TORCHDEC_AGENT: "3"}
  tensorboard:
    image: torchdec
    pull_policy: never
    init: true
    volumes: ["runs:/home/agent/runs:ro"]
    command: [tensorboard, --logdir=runs, --host=0.0.0.0, --port=6006]
    ports: ["127.0.0.1:6006:6006"]

networks:
  agents:
    internal: true  # the agents talk by mutual TLS on port 29600, and need nothing outside

volumes:
  runs:
