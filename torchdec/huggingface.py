"""transformers and accelerate with torchdec in place of DDP. They need `torchdec[huggingface]`."""

from __future__ import annotations

import contextlib
import os
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader, Sampler

import torchdec
from torchdec._integrations import agent_file, loaders, weights, wrapping
from torchdec._utils.errors import InputError, switch

try:
    import transformers
    from accelerate import Accelerator, DistributedType
    from accelerate.data_loader import prepare_data_loader
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("torchdec.huggingface needs: pip install 'torchdec[huggingface]'") from error

__all__ = ["Trainer", "decentralize"]

T = TypeVar("T")
States = list[dict[str, object]]

_MARK = "torchdec-agents"  # a file by which a checkpoint is known to have a file for each agent

# To resume on several CPU processes, transformers 5.0 loads onto "cpu:0", unknown to torch.
torch.serialization.register_package(1007, lambda _: None, lambda data, place: data if place == "cpu:0" else None)


def decentralize(
    accelerator: Accelerator,
    method: wrapping.Wrap = torchdec.LowRank,
    topology: object = "pairs",
    *,
    timeout: float = 1800.0,
) -> torchdec.Network:
    """Have `accelerator.prepare` wrap optimizers in the method, instead of models in DDP.

    `save_state` then stores the agents' mean model and each agent's own state, from which
    `load_state` resumes. Call both on all agents. Returns the network.

    Args:
        accelerator: One that has prepared nothing yet.
        method: A wrapper such as `torchdec.LowRank`, or a `functools.partial` of one.
        topology: As for `torchdec.Network`.
        timeout: How long to wait for another agent, in seconds.
    """
    return _Decentralized(accelerator, method, topology, timeout).network


class _Decentralized:
    """Stands in for some of an accelerator's methods."""

    def __init__(self, accelerator: Accelerator, method: wrapping.Wrap, topology: object, timeout: float) -> None:
        wrapping.check_method(method)
        kind = accelerator.distributed_type
        if kind != DistributedType.NO and "MULTI_" not in str(kind):
            raise InputError(f"torchdec takes the place of DDP, and cannot be used with {kind}")
        self.network = wrapping.network_of(topology, timeout)
        if self.network.agents != accelerator.num_processes:
            raise InputError(
                f"there are {self.network.agents} agents, but accelerate sees {accelerator.num_processes} process; "
                "without a GPU it needs Accelerator(cpu=True), or use_cpu=True in TrainingArguments"
            )
        self._accelerator, self._method = accelerator, method
        self._models: list[nn.Module] = []
        self._optimizers: list[Optimizer] = []
        #: Whether the loaders being prepared hold the agents' own rows; None for no check.
        self.own_data: bool | None = False
        self.remedy = "do not prepare a loader of an agent's own rows"
        self._has_divided = False
        prepared = ("prepare", "prepare_model", "prepare_optimizer", "prepare_data_loader", "prepare_scheduler")
        for name in (*prepared, "free_memory", "load_state"):
            vars(accelerator)[name] = partial(getattr(self, f"_{name}"), getattr(accelerator, name))
        accelerator.register_save_state_pre_hook(self._before_saving)

    def save(self, folder: str, model: nn.Module, optimizers: Sequence[Optimizer]) -> None:
        scaler = self._accelerator.scaler
        states = [each.state_dict() for each in optimizers]
        tool = {"scaler": scaler.state_dict()} if scaler else {}
        own = agent_file.contents(self.network, model.state_dict(), states, tool)
        os.makedirs(folder, exist_ok=True)
        torch.save(own, self._own_path(folder))
        with open(os.path.join(folder, _MARK), "w", encoding="utf-8"):
            self.network.members.gather(None)  # the tool may now take the checkpoint for whole

    def load(self, folder: str, model: nn.Module, optimizers: Sequence[Optimizer], plain: States) -> bool:
        """After the tool has loaded the mean model. `plain` is what it has for the optimizers."""
        if not any(self.network.members.gather(Path(folder, _MARK).exists())):
            wrapping.load_ddp_states(optimizers, plain)
            return False
        read = partial(torch.load, map_location="cpu", weights_only=True)
        own = agent_file.read(self.network, [self._own_path(folder)], read)
        for optimizer, state in zip(optimizers, own["optimizers"], strict=True):
            optimizer.load_state_dict(state)
        weights.assign(model, own["weights"])
        if self._accelerator.scaler and "scaler" in own["tool"]:
            self._accelerator.scaler.load_state_dict(own["tool"]["scaler"])
        return True

    def follow_rotation(self, parent: str, pattern: str) -> None:
        """Remove the checkpoints that agent 0 no longer has: the tool does so on its disk only."""
        folders = list(Path(parent).glob(pattern))
        kept = self.network.members.gather([folder.name for folder in folders])[0]
        for folder in folders:
            if folder.name not in kept and (folder / _MARK).exists():
                shutil.rmtree(folder, ignore_errors=True)  # the agents of one host all do

    def _own_path(self, folder: str) -> str:
        return os.path.join(folder, f"torchdec-agent-{self.network.local_agents[0]}.pt")

    def _prepare(self, original: Callable[..., T], *things: object, **options: object) -> T:
        for model in (each for each in things if isinstance(each, nn.Module) and each not in self._models):
            self._models.append(model)
            if self._accelerator.device_placement and not hasattr(model, "hf_device_map"):
                model.to(self._accelerator.device)  # an optimizer may stand before its model
        return original(*things, **options)

    def _prepare_model(self, original: Callable[..., T], model: nn.Module, *args: object, **options: object) -> T:
        if model not in self._models and not options.get("evaluation_mode"):
            self._models.append(model)
        return original(model, *args[:1], **options | {"evaluation_mode": True})  # so without DDP

    def _prepare_scheduler(self, original: Callable[..., T], scheduler: object) -> T:
        accelerator, agents = self._accelerator, self.network.agents
        is_repeated = agents > 1 and accelerator.step_scheduler_with_optimizer and not accelerator.split_batches
        if is_repeated and not self._has_divided:
            warnings.warn(
                f"accelerate steps a prepared scheduler {agents} times a step, as if it had "
                "divided the loader, and it has not; leave the scheduler unprepared, unless it is "
                f"made for {agents} times your steps",
                stacklevel=1,
            )
        return original(scheduler)

    def _prepare_optimizer(
        self, original: Callable[..., Optimizer], optimizer: Optimizer, **options: object
    ) -> Optimizer:
        model = nn.ModuleList(self._models) if self._models else None
        prepared = original(wrapping.wrapped(optimizer, self._method, self.network, model), **options)
        if prepared not in self._optimizers:
            self._optimizers.append(prepared)
        return prepared

    def _prepare_data_loader(self, original: Callable[..., T], loader: DataLoader[object], **options: object) -> T:
        accelerator = self._accelerator
        if not (self.own_data or isinstance(loaders.sampler_of(loader), torchdec.Sampler)):
            if self.own_data is not None:
                loaders.warn_if_not_common(loader.dataset, self.network, self.remedy)
            self._has_divided = True
            # Under accelerate's wrapper, a rebalancing sampler would miss its epoch on a resume.
            if not _rebalances(loader.batch_sampler):
                return original(loader, **options)
        loaders.check_batches(loader, self.network)
        loaders.count_rows(loader, self.network, is_for_training=bool(self.own_data))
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

    def _free_memory(self, original: Callable[..., T], *things: object) -> T:
        self._models, self._optimizers = [], []
        return original(*things)

    def _before_saving(self, models: list[nn.Module], states: States, folder: str) -> None:
        self.save(folder, nn.ModuleList(self._models), self._optimizers)
        for state in states:
            state.update(weights.means_of(state, self.network))
        project = self._accelerator.project_configuration
        if project.automatic_checkpoint_naming and project.total_limit is not None:
            self.follow_rotation(os.path.dirname(folder), "checkpoint_*")

    def _load_state(self, original: Callable[..., None], *args: object, **options: object) -> None:
        folders: list[str] = []
        hook = self._accelerator.register_load_state_pre_hook(lambda _, folder: folders.append(folder))
        with hook, _held_back(self._optimizers) as plain:
            original(*args, **options)
        self.load(folders[0], nn.ModuleList(self._models), self._optimizers, plain)


class Trainer(transformers.Trainer):
    """`transformers.Trainer` with one agent a process, and no DDP.

    Evaluation, `save_model` and checkpoints use the agents' mean model. A checkpoint also has each
    agent's own state, from which a run resumes. Each agent divides its loss by its own number of
    tokens.

    Args:
        method: A wrapper such as `torchdec.LowRank`, or a `functools.partial` of one.
        topology: As for `torchdec.Network`.
        own_data: Whether `train_dataset` holds this agent's own rows, which must not be divided.
        args, kwargs: Those of `transformers.Trainer`.

    Attributes:
        network: The `Network`.
    """

    def __init__(
        self,
        *args: Any,
        method: wrapping.Wrap = torchdec.LowRank,
        topology: object = "pairs",
        own_data: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.args.average_tokens_across_devices = False  # it takes a collective at every step
        self._own_data = switch("own_data", own_data)
        self._agents = _Decentralized(self.accelerator, method, topology, self.args.ddp_timeout)
        self._agents.own_data = None
        self._agents.remedy = "give torchdec.huggingface.Trainer own_data=True"
        self._has_own_scaler = False
        self._run_folder: str | None = None  # where the latest checkpoint went
        self.network = self._agents.network

    def train(self, *args: Any, **kwargs: Any) -> transformers.trainer_utils.TrainOutput:
        result = super().train(*args, **kwargs)
        self._follow_rotation()  # with save_total_limit=1, only the best is left in the end
        return result

    def get_train_dataloader(self) -> DataLoader[object]:
        self._agents.own_data = self._own_data
        try:
            return super().get_train_dataloader()
        finally:
            self._agents.own_data = None

    def _get_train_sampler(self, *args: Any, **kwargs: Any) -> Sampler[object] | None:
        sampler: Any = super()._get_train_sampler(*args, **kwargs)
        if self._own_data and _rebalances(sampler):
            return type(sampler)(
                lengths=sampler.lengths,
                effective_batch_size=sampler.effective_batch_size // sampler.dp_size,
                dp_size=1,
                grad_accum=sampler.grad_accum,
                drop_last=sampler.drop_last,
            )
        return sampler

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs and self.optimizer and (method := wrapping.method_in(self.optimizer)):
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
        return weights.holding_mean(self._model_to_evaluate(), self.network)

    def _model_to_evaluate(self) -> nn.Module:
        """A schedule-free optimizer moves the weights for this; the next step undoes it."""
        getattr(self.optimizer, "eval", lambda: None)()
        assert self.model is not None
        return self.model

    def _save_checkpoint(self, model: nn.Module, trial: Any) -> None:
        super()._save_checkpoint(model, trial)
        self._run_folder = self._get_output_dir(trial)
        self._agree_on_best()
        self._follow_rotation()

    def _agree_on_best(self) -> None:
        """transformers names it only on the agents whose disk has it."""
        own = self.state.best_model_checkpoint
        first = self.network.members.gather(own)[0]
        keeps_own = first and own and self.args.should_save  # save_on_each_node rotates by it
        self.state.best_model_checkpoint = own if keeps_own else first

    def _follow_rotation(self) -> None:
        if self._run_folder and self.args.save_total_limit:
            self._agents.follow_rotation(self._run_folder, "checkpoint-*")

    def _load_best_model(self) -> None:
        model = self._model_to_evaluate()
        if self.args.process_index == 0:  # whose disk has it
            super()._load_best_model()
        weights.copy_from_first_agent(model, self.network)

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: nn.Module | None = None) -> None:
        folder = Path(resume_from_checkpoint)
        with self.network.members.refusing_together():
            if (folder / _MARK).exists() and not (folder / "trainer_state.json").exists():
                raise InputError(
                    f"cannot resume: {folder} has no trainer_state.json. Without a shared disk, "
                    "train with save_on_each_node=True, or copy agent 0's files to each host"
                )
        super()._load_from_checkpoint(resume_from_checkpoint, model)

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
            self._agree_on_best()

    def _load_scaler(self, checkpoint: str | None) -> None:
        if not self._has_own_scaler:
            super()._load_scaler(checkpoint)


def _rebalances(sampler: object) -> bool:
    """Whether it is that of "batch_rebalance", which divides the rows among the agents itself."""
    return type(sampler).__name__ == "BatchRebalanceSampler"


@contextlib.contextmanager
def _held_back(optimizers: Sequence[Optimizer]) -> Iterator[States]:
    """The tool would load agent 0's states on all agents. Inside the block they go into a list."""
    states: States = []
    for optimizer in optimizers:
        vars(optimizer)["load_state_dict"] = states.append
    try:
        yield states
    finally:
        for optimizer in optimizers:
            del vars(optimizer)["load_state_dict"]
