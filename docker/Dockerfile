# CPU:   docker build -f docker/Dockerfile -t torchdec .
# CUDA:  docker build -f docker/Dockerfile -t torchdec --build-arg TORCH=cu130 .
#        docker run --gpus all --ipc=host torchdec torchrun --standalone --nproc-per-node=gpu -m torchdec device=cuda
FROM python:3.11-slim

# "cpu", or a CUDA build that PyTorch publishes. Those wheels bring their CUDA libraries with them.
ARG TORCH=cpu
# Triton, which torch.compile and some of torch's own CUDA operations use, builds its launchers with a C compiler.
# hadolint ignore=DL3008
RUN if [ "${TORCH}" != cpu ]; then \
        apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev && rm -rf /var/lib/apt/lists/*; \
    fi
RUN pip install --no-cache-dir --index-url "https://download.pytorch.org/whl/${TORCH}" \
    torch==2.14.1 torchvision==0.29.1

COPY pyproject.toml README.md LICENSE /src/
COPY conf /src/conf
COPY torchdec /src/torchdec
RUN pip install --no-cache-dir /src \
    && useradd --create-home --uid 1000 agent \
    && install -d -o agent -g agent /home/agent/runs

USER 1000
WORKDIR /home/agent
CMD ["torchrun", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=4", "-m", "torchdec"]
