"""transformers.Trainer and accelerate with torchdec in place of DDP. They need `pip install torchdec[huggingface]`."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

import torchdec
from torchdec import _integration
from torchdec._utils.errors import InputError, switch

try:
    import transformers
    from accelerate import Accelerator, DistributedType
    from accelerate.data_loader import prepare_data_loader
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torchdec.huggingface needs: pip install 'torchdec[huggingface]'") from error

__all__ = ["Trainer", "decentralize"]

_MARK = "torchdec-agents"  # a file by which a checkpoint is known to have a file for each agent

# To resume on several CPU processes, transformers 5.0 loads onto "cpu:0", which torch does not know by itself.
torch.serialization.register_package(1007, lambda _: None, lambda data, place: data if place == "cpu:0" else None)


def decentralize(
    accelerator: Accelerator,
    method: _integration.Wrap = torchdec.LowRank,
    topology: Any = "pairs",
    *,
    timeout: float = 1800.0,
) -> torchdec.Network:
    """Have `accelerator.prepare` wrap optimizers in the method, instead of models in DDP. Returns the network.

    `save_state` then stores the agents' mean model and each agent's own state, and `load_state` resumes from those.
    Call both on all agents.

    Args:
        accelerator: One that has prepared nothing yet.
        method: A wrapper such as `torchdec.LowRank`, or a `functools.partial` of one with its options.
        topology: As for `torchdec.Network`.
        timeout: How long to wait for another agent, in seconds.
    """
    return _Decentralized(accelerator, method, topology, timeout).network


class _Decentralized:
    """Stands in for some of an accelerator's methods."""

    def __init__(self, accelerator: Accelerator, method: _integration.Wrap, topology: Any, timeout: float) -> None:
        _integration.check_method(method)
        if accelerator.distributed_type != DistributedType.NO and "MULTI_" not in str(accelerator.distributed_type):
            raise InputError(f"torchdec takes the place of DDP, and cannot be used with {accelerator.distributed_type}")
        self.network = _integration.network_of(topology, timeout)
        if self.network.agents != accelerator.num_processes:
            raise InputError(
                f"there are {self.network.agents} agents, but accelerate sees {accelerator.num_processes} process; "
                "without a GPU it needs Accelerator(cpu=True), or use_cpu=True in TrainingArguments"
            )
        self._accelerator, self._method = accelerator, method
        self._models: list[nn.Module] = []
        self._optimizers: list[Optimizer] = []
        #: Whether the loaders that are prepared now hold the agents' own rows; None where that is not checked.
        self.own_data: bool | None = False
        self.remedy = "do not prepare a loader of an agent's own rows"
        self._has_divided = False
        prepared = ("prepare", "prepare_model", "prepare_optimizer", "prepare_data_loader", "prepare_scheduler")
        for name in (*prepared, "free_memory", "load_state"):
            vars(accelerator)[name] = partial(getattr(self, f"_{name}"), getattr(accelerator, name))
        accelerator.register_save_state_pre_hook(self._before_saving)

    def save(self, folder: str, model: nn.Module, optimizers: Sequence[Optimizer]) -> None:
        scaler = self._accelerator.scaler
        states, tool = [each.state_dict() for each in optimizers], {"scaler": scaler.state_dict()} if scaler else {}
        own = _integration.own_state(self.network, model.state_dict(), states, tool)
        os.makedirs(folder, exist_ok=True)
        torch.save(own, self._own_path(folder))
        with open(os.path.join(folder, _MARK), "w", encoding="utf-8"):
            self.network.members.gather(None)  # the tool may now take the checkpoint for whole

    def load(self, folder: str, model: nn.Module, optimizers: Sequence[Optimizer], plain: list[dict[str, Any]]) -> bool:
        """After the tool has loaded the mean model. `plain` are the optimizers' states that it would have loaded."""
        if not any(self.network.members.gather(os.path.exists(os.path.join(folder, _MARK)))):  # as DDP saved it
            for optimizer, state in zip(optimizers, plain, strict=False):
                method = _integration.method_in(optimizer)
                (optimizer if "torchdec" in state or method is None else method.optimizer).load_state_dict(state)
            return False
        read = partial(torch.load, map_location="cpu", weights_only=True)
        own = _integration.read_own_state(self.network, self._own_path(folder), read)
        for optimizer, state in zip(optimizers, own["optimizers"], strict=True):
            optimizer.load_state_dict(state)
        _integration.assign(model, own["weights"])
        if self._accelerator.scaler and "scaler" in own["tool"]:
            self._accelerator.scaler.load_state_dict(own["tool"]["scaler"])
        return True

    def _own_path(self, folder: str) -> str:
        return os.path.join(folder, f"torchdec-agent-{self.network.local_agents[0]}.pt")

    def _prepare(self, original: Callable[..., Any], *things: Any, **options: Any) -> Any:
        for model in (each for each in things if isinstance(each, nn.Module) and each not in self._models):
            self._models.append(model)
            if self._accelerator.device_placement and not hasattr(model, "hf_device_map"):
                model.to(self._accelerator.device)  # an optimizer may stand before its model
        return original(*things, **options)

    def _prepare_model(self, original: Callable[..., nn.Module], model: nn.Module, *args: Any, **options: Any) -> Any:
        self._models += [model] * (model not in self._models and not options.get("evaluation_mode"))
        return original(model, *args[:1], **options | {"evaluation_mode": True})  # which is without DDP

    def _prepare_scheduler(self, original: Callable[..., Any], scheduler: Any) -> Any:
        accelerator, agents = self._accelerator, self.network.agents
        is_repeated = agents > 1 and accelerator.step_scheduler_with_optimizer and not accelerator.split_batches
        if is_repeated and not self._has_divided:
            warnings.warn(
                f"accelerate steps a prepared scheduler {agents} times a step, as if it had divided the loader, and it "
                f"has not; leave the scheduler unprepared, unless it is made for {agents} times your steps",
                stacklevel=1,
            )
        return original(scheduler)

    def _prepare_optimizer(self, original: Callable[..., Optimizer], optimizer: Optimizer, **options: Any) -> Optimizer:
        model = nn.ModuleList(self._models) if self._models else None
        prepared = original(_integration.wrapped(optimizer, self._method, self.network, model), **options)
        self._optimizers += [prepared] * (prepared not in self._optimizers)
        return prepared

    def _prepare_data_loader(self, original: Callable[..., Any], loader: DataLoader[Any], **options: Any) -> Any:
        accelerator = self._accelerator
        if not (self.own_data or isinstance(_integration.sampler_of(loader), torchdec.Sampler)):
            if self.own_data is not None:
                _integration.warn_if_not_common(loader.dataset, self.network, self.remedy)
            self._has_divided = True
            return original(loader, **options)
        _integration.check_batches(loader, self.network)
        return prepare_data_loader(
            loader,
            accelerator.device,
            num_processes=1,
            process_index=0,
            put_on_device=accelerator.device_placement,
            dispatch_batches=False,
            use_seedable_sampler=accelerator.use_seedable_sampler,
            data_seed=accelerator.dataloader_config.data_seed,
        )

    def _free_memory(self, original: Callable[..., Any], *things: Any) -> Any:
        self._models, self._optimizers = [], []
        return original(*things)

    def _before_saving(self, models: list[nn.Module], weights: list[dict[str, Any]], folder: str) -> None:
        self.save(folder, nn.ModuleList(self._models), self._optimizers)
        for state in weights:
            state.update(_integration.means_of(state, self.network))

    def _load_state(self, original: Callable[..., None], *arguments: Any, **options: Any) -> None:
        folders: list[str] = []
        hook = self._accelerator.register_load_state_pre_hook(lambda _, folder: folders.append(folder))
        with hook, _held_back(self._optimizers) as plain:
            original(*arguments, **options)
        self.load(folders[0], nn.ModuleList(self._models), self._optimizers, plain)


class Trainer(transformers.Trainer):
    """`transformers.Trainer` with one agent a process, and no DDP.

    Evaluation, `save_model` and checkpoints use the agents' mean model. A checkpoint also has each agent's own state,
    from which a run resumes. Each agent divides its loss by its own number of tokens.

    Args:
        method: A wrapper such as `torchdec.LowRank`, or a `functools.partial` of one with its options.
        topology: As for `torchdec.Network`.
        own_data: Whether `train_dataset` holds this agent's own rows, so that it must not be divided again.
        args, kwargs: Those of `transformers.Trainer`.

    Attributes:
        network: The `Network`.
    """

    def __init__(
        self,
        *args: Any,
        method: _integration.Wrap = torchdec.LowRank,
        topology: Any = "pairs",
        own_data: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.args.average_tokens_across_devices = False  # which would take a collective at every step
        self._own_data = switch("own_data", own_data)
        self._agents = _Decentralized(self.accelerator, method, topology, self.args.ddp_timeout)
        self._agents.own_data, self._agents.remedy = None, "give torchdec.huggingface.Trainer own_data=True"
        self._has_own_scaler = False
        self.network = self._agents.network

    def get_train_dataloader(self) -> DataLoader[Any]:
        self._agents.own_data = self._own_data
        try:
            return super().get_train_dataloader()
        finally:
            self._agents.own_data = None

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs and self.optimizer and (method := _integration.method_in(self.optimizer)):
            logs |= vars(method.network.traffic)
        super().log(logs, *args, **kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        with self._holding_mean():
            return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        with self._holding_mean():
            return super().predict(*args, **kwargs)

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._holding_mean():
            super().save_model(*args, **kwargs)

    def _holding_mean(self) -> contextlib.AbstractContextManager[None]:
        getattr(self.optimizer, "eval", lambda: None)()  # a schedule-free one moves the weights; each step undoes it
        assert self.model is not None
        return _integration.holding_mean(self.model, self.network)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        assert self.model is not None and self.optimizer is not None
        self._agents.save(output_dir, self.model, [self.optimizer])
        super()._save_optimizer_and_scheduler(output_dir)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None:
            assert self.model is not None and self.optimizer is not None
            with _held_back([self.optimizer]) as plain:
                super()._load_optimizer_and_scheduler(checkpoint)
            self._has_own_scaler = self._agents.load(checkpoint, self.model, [self.optimizer], plain)

    def _load_scaler(self, checkpoint: str | None) -> None:
        if not self._has_own_scaler:
            super()._load_scaler(checkpoint)


@contextlib.contextmanager
def _held_back(optimizers: Sequence[Optimizer]) -> Iterator[list[dict[str, Any]]]:
    """The tool gives every process the first one's states. Inside the block they go into a list instead."""
    states: list[dict[str, Any]] = []
    for optimizer in optimizers:
        vars(optimizer)["load_state_dict"] = states.append
    try:
        yield states
    finally:
        for optimizer in optimizers:
            del vars(optimizer)["load_state_dict"]
