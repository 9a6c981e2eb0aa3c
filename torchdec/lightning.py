"""PyTorch Lightning with torchdec in place of DDP. It needs `pip install torchdec[lightning]`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, Literal

import torch
from torch.optim import Optimizer
from torch.utils.data import DistributedSampler

import torchdec
from torchdec import _integration
from torchdec._utils.errors import InputError, switch

try:
    from lightning.pytorch import Trainer
    from lightning.pytorch.strategies import DDPStrategy
    from lightning.pytorch.trainer.states import TrainerFn
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torchdec.lightning needs Lightning: pip install 'torchdec[lightning]'") from error

__all__ = ["Strategy"]

_KEY = "torchdec"


class Strategy(DDPStrategy):
    """Launches one agent a device as DDP would, and wraps the module's optimizers instead of the module.

    A checkpoint holds the agents' mean model. Each agent writes its own state beside it, from which a run resumes.

    Args:
        method: A wrapper such as `torchdec.LowRank`, or a `functools.partial` of one with its options.
        topology: As for `torchdec.Network`.
        own_data: Whether each agent's loaders hold its own rows, so that Lightning must not divide them again.
        timeout: How long to wait for another agent, in seconds.
        start_method: As for `DDPStrategy`. A notebook needs "fork".

    Attributes:
        network: The `Network`, from the `setup` hook on.
    """

    def __init__(
        self,
        method: _integration.Wrap = torchdec.LowRank,
        topology: Any = "pairs",
        *,
        own_data: bool = False,
        timeout: float = 1800.0,
        start_method: Literal["popen", "spawn", "fork", "forkserver"] = "popen",
    ) -> None:
        _integration.check_method(method)
        super().__init__(timeout=timedelta(seconds=timeout), start_method=start_method)
        self._method, self._topology, self._seconds = method, topology, timeout
        self._own_data = switch("own_data", own_data)
        self._network: torchdec.Network | None = None
        self._removed: list[Any] = []  # checkpoints that agent 0 has removed since the last one was saved

    @property
    def network(self) -> torchdec.Network:
        if self._network is None:
            raise InputError("the agents have not been launched yet; use the network in setup() or a later hook")
        return self._network

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        return {"num_replicas": 1, "rank": 0} if self._own_data else super().distributed_sampler_kwargs

    def setup_distributed(self) -> None:
        super().setup_distributed()
        self._network = self._network or _integration.network_of(self._topology, self._seconds)

    def configure_ddp(self) -> None:
        """The model stays bare, and so do loaders of own rows, which a DistributedSampler of one would shuffle."""
        connector: Any = getattr(self._trainer, "_accelerator_connector", None)
        if self._own_data and connector is not None:
            connector.use_distributed_sampler = False

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        model = self.lightning_module
        self.optimizers = [_integration.wrapped(each, self._method, self.network, model) for each in self.optimizers]

    def process_dataloader(self, dataloader: Any) -> Any:
        if self._trainer.training:
            sampler = _integration.sampler_of(dataloader)
            if isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1:
                if isinstance(getattr(sampler.dataset, "_sampler", None), torchdec.Sampler):
                    raise InputError("Lightning would divide torchdec.Sampler's share again; set own_data=True")
                _integration.warn_if_not_common(dataloader.dataset, self.network, "give Strategy own_data=True")
            limit = self._trainer.limit_train_batches
            _integration.check_batches(dataloader, self.network, limit if isinstance(limit, int) else None)
        return dataloader

    def optimizer_step(self, optimizer: Optimizer, closure: Callable[[], Any], model: Any = None, **kwargs: Any) -> Any:
        result = super().optimizer_step(optimizer, closure, model, **kwargs)
        every = getattr(self._trainer, "log_every_n_steps", 0)
        if every and (self._trainer.global_step + 1) % every == 0 and (method := _integration.method_in(optimizer)):
            self._log(vars(method.network.traffic), self._trainer.global_step)
        return result

    def on_validation_start(self) -> None:
        if self._trainer.state.fn == TrainerFn.FITTING and not self._trainer.sanity_checking:
            self._log_consensus()

    def on_train_end(self) -> None:
        self._log_consensus()

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if self._network is None:  # the agents ran in processes of their own, which have ended
            return super().save_checkpoint(checkpoint, filepath, storage_options)
        network, state = self.network, checkpoint["state_dict"]
        # A name may hold a metric, which differs between the agents. So agent 0's names count.
        filepath, removed = self.broadcast((filepath, self._removed))
        self._removed = []
        for path in removed:
            self.checkpoint_io.remove_checkpoint(self._own_path(path))
        if "optimizer_states" in checkpoint:
            scaler = type(self.precision_plugin).__qualname__
            tool = {"random": self._random_state(), scaler: checkpoint.get(scaler)}
            own = _integration.own_state(network, state, checkpoint["optimizer_states"], tool)
            self.checkpoint_io.save_checkpoint(own, self._own_path(filepath), storage_options=storage_options)
            checkpoint = {**checkpoint, _KEY: {"agents": network.agents}}
        mean = state.copy()
        mean.update(_integration.means_of(state, network))
        return super().save_checkpoint({**checkpoint, "state_dict": mean}, filepath, storage_options)

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(checkpoint_path, *args, **kwargs)
        if _KEY in checkpoint and self._trainer.state.fn == TrainerFn.FITTING:
            target = os.path.realpath(checkpoint_path) if os.path.islink(checkpoint_path) else checkpoint_path
            own = _integration.read_own_state(self.network, self._own_path(target), self.checkpoint_io.load_checkpoint)
            checkpoint["state_dict"].update(own["weights"])
            tool = {name: value for name, value in own["tool"].items() if value is not None}
            checkpoint |= {_KEY: tool.pop("random"), "optimizer_states": own["optimizers"], **tool}
        return checkpoint

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        if _KEY in checkpoint:
            super().load_optimizer_state_dict(checkpoint)
            self._set_random_state(checkpoint[_KEY])
            return
        for optimizer, state in zip(self.optimizers, checkpoint["optimizer_states"], strict=True):  # as DDP saved it
            method = _integration.method_in(optimizer)
            (optimizer if _KEY in state or method is None else method.optimizer).load_state_dict(state)

    def remove_checkpoint(self, filepath: Any) -> None:
        """The files of agents on other disks go when the next checkpoint is saved."""
        super().remove_checkpoint(filepath)
        if self.is_global_zero:
            self._removed.append(filepath)
            for agent in range(self.world_size):
                self.checkpoint_io.remove_checkpoint(self._own_path(filepath, agent))

    @property
    def _trainer(self) -> Trainer:
        assert self.lightning_module is not None
        return self.lightning_module.trainer

    def _own_path(self, path: Any, agent: int | None = None) -> str:
        return f"{path}.agent-{self.global_rank if agent is None else agent}"

    def _log_consensus(self) -> None:
        """It takes an all-reduce, so it is not logged with the steps."""
        method = _integration.method_in(self.optimizers[0]) if self.optimizers else None
        if method is not None and self._trainer.loggers:
            self._log(torchdec.log(method), self._trainer.global_step)

    def _log(self, values: Mapping[str, float], step: int) -> None:
        for logger in self._trainer.loggers:
            logger.log_metrics({f"torchdec/{name}": value for name, value in values.items()}, step)

    def _random_state(self) -> list[torch.Tensor]:
        """Lightning keeps none, so dropout would go on differently."""
        device = self.root_device
        return [torch.get_rng_state(), *([torch.cuda.get_rng_state(device)] if device.type == "cuda" else [])]

    def _set_random_state(self, states: list[torch.Tensor]) -> None:
        torch.set_rng_state(states[0])
        if self.root_device.type == "cuda" and states[1:]:
            torch.cuda.set_rng_state(states[1], self.root_device)
