"""Optimizers that do without torch's compiler, which every other one imports. That takes as long as importing torch."""

from __future__ import annotations

from torch.optim import SGD, Optimizer

from torchdec._utils.torch_private import lazily_uncompiled


class Groups(Optimizer):
    """Parameter groups, with no step."""

    add_param_group = lazily_uncompiled(Optimizer.add_param_group)
    state_dict = lazily_uncompiled(Optimizer.state_dict)
    load_state_dict = lazily_uncompiled(Optimizer.load_state_dict)
    zero_grad = lazily_uncompiled(Optimizer.zero_grad)


class PlainSGD(Groups, SGD):
    """x ← x − η g, with the state of `torch.optim.SGD`, for the inside of a method."""

    def step(self) -> None:  # type: ignore[override]
        """The method has called any closure, and has switched gradients off."""
        for group in self.param_groups:
            for param in group["params"]:
                if param.grad is not None:
                    param.add_(param.grad, alpha=-group["lr"])

    vars(step)["hooked"] = True  # so torch leaves out its wrapper; the method applies the prox hooks
