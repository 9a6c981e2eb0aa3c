# CPU:   docker build -f docker/Dockerfile -t torchdec .
# CUDA:  docker build -f docker/Dockerfile -t torchdec --build-arg TORCH=cu130 .
FROM python:3.11-slim

# "cpu", or a CUDA build that PyTorch publishes. Those wheels bring their CUDA libraries with them.
ARG TORCH=cpu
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
