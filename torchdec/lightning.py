"""PyTorch Lightning with torchdec in place of DDP. It needs `pip install torchdec[lightning]`."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import signal
import warnings
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, Literal
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DistributedSampler

import torchdec
from torchdec._integrations import agent_file, loaders, weights, wrapping
from torchdec._integrations.checksums import differing
from torchdec._integrations.signals import DeferredSignal
from torchdec._utils.errors import InputError, switch

try:
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.callbacks import Callback, LambdaCallback
    from lightning.pytorch.plugins.environments import SLURMEnvironment
    from lightning.pytorch.strategies import DDPStrategy
    from lightning.pytorch.trainer.states import TrainerFn
    from lightning.pytorch.utilities import move_data_to_device
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torchdec.lightning needs Lightning: pip install 'torchdec[lightning]'") from error

__all__ = ["Strategy"]

_KEY = "torchdec"
#: The entries that hold a model: Lightning's, WeightAveraging's and SWA's.
_MODELS = ("state_dict", "current_model_state", "average_model_state")
_fitted: WeakSet[nn.Module] = WeakSet()  # modules in which each agent has weights of its own


class Strategy(DDPStrategy):
    """Launches one agent a device as DDP would, and wraps the module's optimizers, not the module.

    Validation, tests, predictions and checkpoints use the agents' mean model. Each agent writes
    its own state beside a checkpoint, from which a run resumes.

    Args:
        method: A wrapper such as `torchdec.LowRank`, or a `functools.partial` of one.
        topology: As for `torchdec.Network`.
        own_data: Whether each agent's loaders hold its own rows, which Lightning must not divide.
        timeout: How long to wait for another agent, in seconds.
        start_method: As for `DDPStrategy`. A notebook needs "fork".

    Attributes:
        network: The `Network`, from the `setup` hook on.
    """

    def __init__(
        self,
        method: wrapping.Wrap = torchdec.LowRank,
        topology: object = "pairs",
        *,
        own_data: bool = False,
        timeout: float = 1800.0,
        start_method: Literal["popen", "spawn", "fork", "forkserver"] = "popen",
    ) -> None:
        wrapping.check_method(method)
        super().__init__(timeout=timedelta(seconds=timeout), start_method=start_method)
        self._method, self._topology, self._seconds = method, topology, timeout
        self._own_data = switch("own_data", own_data)
        self._network: torchdec.Network | None = None
        self._removed: list[str] = []  # checkpoints whose agent files may remain on other disks
        self._requeue: DeferredSignal | None = None
        self._resumed_random: list[Tensor] = []
        self._is_validating = False
        self._validation = contextlib.ExitStack()  # holds the mean model
        self._until_teardown = contextlib.ExitStack()

    @property
    def network(self) -> torchdec.Network:
        if self._network is None:
            raise InputError("the agents have not been launched yet; use the network in setup() or a later hook")
        return self._network

    @property
    def _module(self) -> LightningModule:
        assert self.lightning_module is not None
        return self.lightning_module

    @property
    def _trainer(self) -> Trainer:
        return self._module.trainer

    @property
    def _callbacks(self) -> list[Callback]:
        return vars(self._trainer)["callbacks"]  # which Lightning's types leave out

    # Setting up

    @property
    def distributed_sampler_kwargs(self) -> dict[str, int]:
        if self._own_data:
            return {"num_replicas": 1, "rank": 0}
        return super().distributed_sampler_kwargs

    def setup_distributed(self) -> None:
        super().setup_distributed()
        self._network = self._network or wrapping.network_of(self._topology, self._seconds)

    def setup(self, trainer: Trainer) -> None:
        if not trainer.ckpt_path:
            self._first_agents_path(None)  # meets any agent that has found one
        # These must precede the hooks of other callbacks, and a strategy's own come last.
        first = LambdaCallback(
            on_train_batch_end=lambda *_: self._requeue.after_batch() if self._requeue else None,
            on_validation_end=lambda *_: self._release_mean(),
            on_exception=lambda *_: self._release_mean(),
        )
        self._callbacks.insert(0, first)
        self._until_teardown.callback(self._remove_callback, first)
        if trainer.state.fn == TrainerFn.FITTING:
            _fitted.add(self._module)
        elif all(self.network.members.gather(self._module in _fitted)):  # else agent 0's, as in DDP
            self._until_teardown.enter_context(weights.holding_mean(self._module, self.network))
        super().setup(trainer)

    def teardown(self) -> None:
        self._requeue = None
        self._until_teardown.close()
        super().teardown()

    def _remove_callback(self, callback: Callback) -> None:
        self._callbacks[:] = [each for each in self._callbacks if each is not callback]

    def configure_ddp(self) -> None:
        """The model stays bare. So do loaders of own rows: a DistributedSampler would shuffle."""
        connector = getattr(self._trainer, "_accelerator_connector", None)
        if self._own_data and connector is not None:
            connector.use_distributed_sampler = False

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        wrap = partial(wrapping.wrapped, method=self._method, network=self.network, model=self._module)
        self.optimizers = list(map(wrap, self.optimizers))

    def process_dataloader(self, dataloader: Any) -> object:
        if self._trainer.training:
            sampler = loaders.sampler_of(dataloader)
            if isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1:
                if isinstance(getattr(sampler.dataset, "_sampler", None), torchdec.Sampler):
                    raise InputError("Lightning would divide torchdec.Sampler's share again; set own_data=True")
                loaders.warn_if_not_common(dataloader.dataset, self.network, "give Strategy own_data=True")
            limit = self._trainer.limit_train_batches
            loaders.check_batches(dataloader, self.network, limit if isinstance(limit, int) else None)
            loaders.count_rows(dataloader, self.network, is_for_training=True)
        return dataloader

    # Training and validation

    def on_train_start(self) -> None:
        loop, resumed, self._resumed_random = self._trainer.fit_loop, self._resumed_random, []
        if resumed and loop.restarting and loop.epoch_loop.restarted_on_last:
            # Lightning has drawn a seed to reopen the loader, for an epoch with no batch left.
            _set_random_state(resumed, self.root_device)
        slurm = self.cluster_environment
        if isinstance(slurm, SLURMEnvironment) and slurm.auto_requeue and not self._requeue:
            number = slurm.requeue_signal
            if number and callable(signal.getsignal(number)):
                self._requeue = DeferredSignal(number, self.network)

    def optimizer_step(
        self,
        optimizer: Optimizer,
        closure: Callable[[], object],
        model: nn.Module | None = None,
        **kwargs: object,
    ) -> object:
        trainer = self._trainer
        if getattr(trainer.fit_loop, "_skip_backward", False):  # SWA only updates BatchNorm
            return closure()
        result = super().optimizer_step(optimizer, closure, model, **kwargs)
        every = getattr(trainer, "log_every_n_steps", 0)
        is_due = every and (trainer.global_step + 1) % every == 0
        if is_due and (method := wrapping.method_in(optimizer)):
            self._log(vars(method.network.traffic))
        return result

    def on_validation_start(self) -> None:
        if self._scores_count():
            self._log_consensus()
        self._hold_mean()

    def on_validation_end(self) -> None:
        self._release_mean()  # the Tuner runs without callbacks
        if self._scores_count():
            self._warn_of_local_scores()

    def on_train_end(self) -> None:
        self._log_consensus()
        self._remove_agent_files()
        for saver in self._trainer.checkpoint_callbacks:  # so that all name the same best one
            saver.load_state_dict(self.broadcast(move_data_to_device(saver.state_dict(), "cpu")))
        if self._start_method != "popen":  # the agents end, and the script gets agent 0's module
            weights.assign(self._module, weights.means_of(self._module.state_dict(), self.network))

    def _scores_count(self) -> bool:
        return self._trainer.state.fn == TrainerFn.FITTING and not self._trainer.sanity_checking

    def _hold_mean(self) -> None:
        """Also in the averages that callbacks swap in, as `WeightAveraging` does."""
        held = [value for callback in self._callbacks for value in vars(callback).values()]
        models = nn.ModuleList([self._module, *(m for m in held if isinstance(m, AveragedModel))])
        self._validation.enter_context(weights.holding_mean(models, self.network))
        self._is_validating = True

    def _release_mean(self) -> None:
        self._validation.close()
        self._is_validating = False

    def _warn_of_local_scores(self) -> None:
        monitors = [getattr(callback, "monitor", None) for callback in self._callbacks]
        metrics = self._trainer.callback_metrics
        scores = {name: metrics[name] for name in metrics if name in monitors}
        for name in differing(scores, self.network):
            warnings.warn(
                f"the agents differ in {name!r}, so checkpoints and early stopping do not go by "
                "the score on all their rows; log it with sync_dist=True",
                stacklevel=1,
            )

    def _log_consensus(self) -> None:
        """It takes an all-reduce, so it is not logged with the steps."""
        method = wrapping.method_in(self.optimizers[0]) if self.optimizers else None
        if method is not None and self._trainer.loggers:
            self._log(torchdec.log(method))

    def _log(self, values: Mapping[str, float]) -> None:
        metrics = {f"torchdec/{name}": value for name, value in values.items()}
        for logger in self._trainer.loggers:
            logger.log_metrics(metrics, self._trainer.global_step)

    # Checkpoints

    def lightning_module_state_dict(self) -> dict[str, object]:
        self._validation.close()  # a checkpoint begins here, and needs the agent's own weights
        return super().lightning_module_state_dict()

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: str | Path, storage_options: object = None) -> None:
        if self._network is None:  # the agents ran in processes of their own, which have ended
            return super().save_checkpoint(checkpoint, filepath, storage_options)
        filepath = self._first_agents_path(filepath)
        self._remove_agent_files()
        checkpoint = dict(checkpoint)
        if "optimizer_states" in checkpoint:
            self._save_agent_file(checkpoint, filepath, storage_options)
            checkpoint[_KEY] = {"agents": self.network.agents}
        holders = [checkpoint, *checkpoint.get("callbacks", {}).values()]
        for holder, name in itertools.product(holders, _MODELS):
            if isinstance(holder, dict) and isinstance(holder.get(name), dict):
                holder[name] = holder[name].copy()
                holder[name].update(weights.means_of(holder[name], self.network))
        super().save_checkpoint(checkpoint, filepath, storage_options)
        if self._is_validating:
            self._hold_mean()

    def _save_agent_file(self, checkpoint: dict[str, Any], path: str, storage_options: object) -> None:
        # Hyperparameters are not resumed, and reading them can fail on an interpolation.
        rest = {name: part for name, part in checkpoint.items() if "hyper_parameters" not in name}
        state, optimizers = rest.pop("state_dict"), rest.pop("optimizer_states")
        tool = {**differing(rest, self.network), "random": _random_state(self.root_device)}
        own = agent_file.contents(self.network, state, optimizers, tool)
        own_path = _agent_paths(path, self.global_rank)[0]
        self.checkpoint_io.save_checkpoint(dict(own), own_path, storage_options=storage_options)

    def load_checkpoint(self, checkpoint_path: str | Path, weights_only: bool | None = None) -> dict[str, Any]:
        """Agent 0's checkpoint, which it sends if an agent's disk lacks it."""
        load = partial(super().load_checkpoint, weights_only=weights_only)
        if self._network is None:
            return load(checkpoint_path)
        given = _resolved(str(checkpoint_path), self.world_size)
        path, checkpoint = self._first_agents_path(given), {}
        with contextlib.suppress(FileNotFoundError):
            checkpoint = load(path)
        found = self.network.members.gather(bool(checkpoint))
        if not found[0]:
            raise FileNotFoundError(f"agent 0 has no checkpoint {path}")
        if not all(found):
            checkpoint = self.broadcast(checkpoint)
        if _KEY in checkpoint and self._trainer.state.fn == TrainerFn.FITTING:
            paths = [*_agent_paths(path, self.global_rank), *_agent_paths(given, self.global_rank)]
            own = agent_file.read(self.network, paths, load)
            checkpoint["state_dict"].update(own["weights"])
            tool = {name: value for name, value in own["tool"].items() if value is not None}
            checkpoint |= {_KEY: tool.pop("random"), "optimizer_states": own["optimizers"], **tool}
        return checkpoint

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        if _KEY in checkpoint:
            super().load_optimizer_state_dict(checkpoint)
            self._resumed_random = checkpoint[_KEY]
            _set_random_state(self._resumed_random, self.root_device)
        else:
            wrapping.load_ddp_states(self.optimizers, checkpoint["optimizer_states"])

    def remove_checkpoint(self, filepath: str | Path) -> None:
        """Files on other disks go with the next checkpoint, or when training ends."""
        super().remove_checkpoint(filepath)
        if self.is_global_zero:
            self._removed.append(str(filepath))
            for agent in range(self.world_size):
                self._remove_agent_file(str(filepath), agent)

    def _remove_agent_files(self) -> None:
        removed, self._removed = self.network.members.gather(self._removed)[0], []
        for path in removed:
            self._remove_agent_file(path, self.global_rank)

    def _remove_agent_file(self, checkpoint: str, agent: int) -> None:
        for path in _agent_paths(checkpoint, agent):
            self.checkpoint_io.remove_checkpoint(path)

    def _first_agents_path(self, path: str | Path | None) -> str:
        """A name may hold a metric, which differs between the agents. So agent 0's counts."""
        paths = self.network.members.gather(str(path or ""))
        if any(paths) and not all(paths):
            raise InputError(
                f"agent {paths.index('')} has found no checkpoint, and another {max(paths)}; "
                "without a shared disk, give all agents its path as ckpt_path"
            )
        return paths[0]


def _agent_paths(checkpoint: str, agent: int) -> list[str]:
    """Where an agent's file is written, and then where else it may be.

    Lightning takes all digits after "hpc_ckpt_" for the number of a requeue, so there the agent's
    number comes first.
    """
    usual, name = f"{checkpoint}.agent-{agent}", os.path.basename(checkpoint)
    if "hpc_ckpt_" not in name:
        return [usual]
    return [f"{checkpoint.removesuffix(name)}agent-{agent}.{name}", usual]


def _resolved(path: str, agents: int) -> str:
    """A link's target; or hpc_ckpt_1.ckpt, if Lightning read hpc_ckpt_1.ckpt.agent-3 as 13."""
    meant = re.sub(rf"(hpc_ckpt_\d+){agents - 1}\.ckpt$", r"\1.ckpt", path)
    if not os.path.exists(path) and os.path.exists(f"{meant}.agent-{agents - 1}"):
        return meant
    return os.path.realpath(path) if os.path.islink(path) else path


def _random_state(device: torch.device) -> list[Tensor]:
    """Lightning keeps none, so dropout would go on differently."""
    on_gpu = [torch.cuda.get_rng_state(device)] if device.type == "cuda" else []
    return [torch.get_rng_state(), *on_gpu]


def _set_random_state(states: list[Tensor], device: torch.device) -> None:
    torch.set_rng_state(states[0])
    if device.type == "cuda" and states[1:]:
        torch.cuda.set_rng_state(states[1], device)
