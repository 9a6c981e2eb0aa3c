"""With data.pick_method, the quickest method that suits the graph and the problem."""

from __future__ import annotations

from torchdec._utils.errors import switch
from torchdec.models.internal import LinearModel
from torchdec.topology import Topology
from torchdec.training._methods import has_constant_rate, method_of
from torchdec.training.config.settings import CONF, Config, read_yaml
from torchdec.training.config.targets import build
from torchdec.training.tasks.choice import classifies, model_for, obstacle_to_hessians
from torchdec.training.tasks.linear import usual_l2
from torchdec.training.tasks.shards import Shards

_ACCELERATED = ("mudag", "prox_mudag", "apd_sc")
_NEWTON_IS_QUICKEST = 500  # parameters, by benchmarks.tables
_MOST_HESSIAN_ENTRIES = 1e8  # of all agents


def pick_method(config: Config, topology: Topology, shards: Shards, stored: str | None) -> None:
    """`stored` is the method of the run that resumes, which keeps it."""
    if not switch("data.pick_method", config.data.get("pick_method", False)):
        return
    if not isinstance(model := model_for(config, shards), LinearModel):
        return
    l2 = usual_l2(config, classifies(config))
    is_penalised = l2 * (topology.agents - 1) + (l2 if config.l2_last is None else config.l2_last) > 0
    takes_newton = stored == "newton" if stored else _suits_newton(config, model, topology.agents, is_penalised)
    operators = [build("prox", config.prox)] if config.prox.get("_target_") else []
    names = ["newton"] if takes_newton else []
    if is_penalised:
        names += _ACCELERATED
    for name in names:
        node = read_yaml(CONF / "algorithm" / f"{name}.yaml")
        if not method_of(node).supports.obstacle(topology, operators, batches=bool(config.batch_size)):
            config.algorithm = {"name": name, **node}
            return


def _suits_newton(config: Config, model: LinearModel, agents: int, is_penalised: bool) -> bool:
    """Without a penalty no other method is quick, and least squares takes it a single step."""
    size = sum(p.numel() for p in model.parameters())
    fits = not obstacle_to_hessians(model) and agents * size**2 <= _MOST_HESSIAN_ENTRIES
    is_plain = config.dtype != "float32" and has_constant_rate(config)
    return fits and is_plain and (size <= _NEWTON_IS_QUICKEST or not is_penalised or not model.has_odds)
