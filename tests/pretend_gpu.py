"""A stand-in for a GPU: CPU tensors whose memory is tagged as "cuda:0", under CUDA's rules.

It raises where CUDA would on mixed devices, and lists the places where the host would wait for the device. It knows
nothing of streams, kernels or NCCL.
"""

import contextlib
import traceback
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from tests.support import ROOT

GPU = torch.device("cuda", 0)
# These need a value, or a size that depends on values, on the host.
_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "nonzero", "equal"}
_READS |= {"unique", "masked_select", "linalg_svd"}
_TAKE_ANY_DEVICE = {"copy_", "expand_as", "view_as", "backward", "__set__", "_has_compatible_shallow_copy_type"}


def _memory(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _is_there(tensor):
    return hasattr(_memory(tensor), "pretends")


def _put_there(result):
    for leaf in tree_leaves(result):
        if isinstance(leaf, Tensor):
            _memory(leaf).pretends = True
    return result


def _names_gpu(value):
    return isinstance(value, str | torch.device) and str(value).startswith("cuda")


class PretendGPU(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        #: Each wait of the host that torchdec's code caused, as "file:line what".
        self.waits = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if function is torch.device or name == "_parse_to":
            return function(*args, **kwargs)
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *args, **kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        there = self._place_of_result(name, args, kwargs, tensors)
        if there and name == "get_device":
            return 0
        if kwargs.get("device") is not None:
            there, kwargs["device"] = _names_gpu(kwargs["device"]), "cpu"
            if there and name in ("tensor", "as_tensor") and not any(map(_is_there, tensors)):
                self._wait("a tensor from host values")
        result = function(*args, **kwargs)
        return _put_there(result) if there else result

    def _attribute(self, getter, tensor):
        there = _is_there(tensor)
        pretended = {"device": GPU, "is_cuda": True, "is_cpu": False}
        if there and getter.__self__.__name__ in pretended:
            return pretended[getter.__self__.__name__]
        value = getter(tensor)
        return _put_there(value) if there and isinstance(value, Tensor) else value  # autograd does not tag `grad`

    def _moved(self, name, tensor, *args, copy=False, non_blocking=False, **kwargs):
        there, dtype = _is_there(tensor) if name == "to" else name == "cuda", tensor.dtype
        for value in (*args, *kwargs.values()):
            if isinstance(value, Tensor):
                there, dtype = _is_there(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, str | torch.device):
                there = _names_gpu(value)
        crosses = there != _is_there(tensor)
        if crosses and not (there and non_blocking):
            self._wait("a copy between devices")
        result = tensor.to(dtype, copy=copy or crosses)
        return _put_there(result) if there else result

    def _place_of_result(self, name, args, kwargs, tensors):
        if not any(map(_is_there, tensors)):
            return False
        first_is_there = not args or not isinstance(args[0], Tensor) or _is_there(args[0])
        if name in ("numpy", "__array__"):
            raise TypeError("a CUDA tensor cannot become a NumPy array")
        if name in _READS or (name == "repeat_interleave" and "output_size" not in kwargs):
            self._wait(name)
        on_host = [tensor for tensor in tensors if tensor.ndim and not _is_there(tensor)]
        if name in ("__getitem__", "__setitem__"):
            indices = [leaf for leaf in tree_leaves(args[1]) if isinstance(leaf, Tensor)]
            assert first_is_there, "a CPU tensor is indexed or filled from the GPU"
            if on_host or any(index.dtype == torch.bool for index in indices):
                self._wait("indexing by a mask, or from the host")
        elif name == "copy_":
            if on_host and not (first_is_there and kwargs.get("non_blocking")):
                self._wait("a copy between devices")
        elif name not in _TAKE_ANY_DEVICE:
            in_place = name.endswith("_") and not name.endswith("__")
            assert not on_host and (first_is_there or not in_place), f"{name} got tensors on two devices"
            return True
        return first_is_there

    def _wait(self, what):
        ours = [frame for frame in traceback.extract_stack() if frame.filename.startswith(str(ROOT / "torchdec"))]
        if ours:
            self.waits.append(f"{ours[-1].filename}:{ours[-1].lineno} {what}")


@contextlib.contextmanager
def pretending():
    """Inside the block, "cuda" is the stand-in."""
    fork_rng, save = torch.random.fork_rng, torch.save

    def plain_save(*arguments):
        with torch._C.DisableTorchFunction():
            save(*arguments)

    cuda = {"current_device": lambda: 0, "synchronize": lambda *_: None, "default_generators": (torch.Generator(),)}
    with (
        mock.patch.multiple(torch.cuda, **cuda),
        mock.patch("torch.random.fork_rng", lambda devices: fork_rng(devices=[])),
        mock.patch("torch.save", plain_save),
        mock.patch("torch.from_dlpack", lambda tensor: tensor),  # a new storage would not bear the mark
        mock.patch("torchdec.training._run._device", lambda name: GPU if name == "cuda" else torch.device(name)),
        PretendGPU() as gpu,
    ):
        yield gpu
