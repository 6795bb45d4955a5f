"""What a torch module needs to act: tensors, no gradients and eval mode.

This never imports torch. If the agent is a module, the user has imported it already.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from aoi_env.base.signatures import signature_of


def _torch() -> Any:
    return sys.modules.get("torch")


def is_tensor(value: Any) -> bool:
    return _torch() is not None and isinstance(value, _torch().Tensor)


def module_behind(agent: Any) -> Any:
    """The agent if it is a torch module, or the module whose method it is. Otherwise None."""
    while isinstance(agent, partial) or inspect.ismethod(agent):
        agent = agent.func if isinstance(agent, partial) else agent.__self__
    return agent if _torch() is not None and isinstance(agent, _torch().nn.Module) else None


def is_written_for_arrays(function: Callable[..., Any]) -> bool:
    """Whether it names `ndarray` in its code or for its observation, as stable-baselines3's `predict` does."""
    function = inspect.unwrap(function.func if isinstance(function, partial) else function)
    if not hasattr(function, "__code__"):
        return False
    annotations = [str(parameter.annotation) for parameter in signature_of(function).parameters.values()]
    is_annotated = any("ndarray" in annotation.lower() and "Tensor" not in annotation for annotation in annotations[:2])
    return is_annotated or "ndarray" in function.__code__.co_names


def map_parts(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply it to each array of an observation or an action, which may be a dict or a tuple of them."""
    if isinstance(value, dict):
        return {key: map_parts(function, part) for key, part in value.items()}
    return tuple(map_parts(function, part) for part in value) if isinstance(value, tuple) else function(value)


def tensor_maker(module: Any) -> Callable[[Any], Any]:
    """Copies an array into a tensor of the module's dtype and device. A module without weights keeps the array's."""
    torch = _torch()
    weights = [each for each in (*module.parameters(), *module.buffers()) if each.is_floating_point()]
    dtype, device = (weights[0].dtype, weights[0].device) if weights else (None, None)

    def to_tensor(array: Any) -> Any:
        return (array if is_tensor(array) else torch.tensor(np.asarray(array))).to(device, dtype)

    return to_tensor


def to_array(value: Any) -> Any:
    if not is_tensor(value):
        return value
    value = value.detach().cpu()
    return (value.float() if value.dtype is _torch().bfloat16 else value).numpy()  # NumPy has no such type.


def without_gradients() -> AbstractContextManager[Any]:
    return _torch().no_grad()


def _set_training(layer: Any, mode: bool) -> None:
    """Of this layer alone. Many agents name their learning step `train`, so we call only one that takes a `mode`."""
    train = type(layer).train
    if train is not _torch().nn.Module.train and "mode" in signature_of(train).parameters:
        flags = {inner: getattr(inner, "training", False) for inner in layer.modules()}
        train(layer, mode)
        for inner, flag in flags.items():
            inner.training = flag
    layer.training = mode


@contextmanager
def eval_mode(module: Any) -> Iterator[None]:
    """Afterwards each layer has its own mode back."""
    in_training = [layer for layer in module.modules() if getattr(layer, "training", False)]
    try:
        for layer in in_training:
            _set_training(layer, False)
        yield
    finally:
        for layer in in_training:
            _set_training(layer, True)


def _acts_otherwise_in_training(layer: Any) -> bool:
    name = type(layer).__name__
    if type(layer).__module__.startswith("torch."):
        return "BatchNorm" in name or ("Dropout" in name and layer.p > 0)
    return "training" in getattr(getattr(type(layer).forward, "__code__", None), "co_names", ())


@contextmanager
def layers_in_training() -> Iterator[set[str]]:
    """Collects the names of the layers that are called in training mode meanwhile, where that mode matters."""
    names: set[str] = set()

    def note(layer: Any, _: Any) -> None:
        if getattr(layer, "training", False) and _acts_otherwise_in_training(layer):
            names.add(type(layer).__name__)

    with _torch().nn.modules.module.register_module_forward_pre_hook(note) if _torch() else nullcontext():
        yield names


@contextmanager
def left_as_it_was(agent: Any) -> Iterator[None]:
    """If the agent is a torch module, hold it in eval mode, and put its parameters and buffers back afterwards."""
    if (module := module_behind(agent)) is None:
        yield
        return
    saved = [
        (layer, name, tensor, tensor.detach().clone())
        for layer in module.modules()
        for name, tensor in (*layer.named_parameters(recurse=False), *layer.named_buffers(recurse=False))
        if not _torch().nn.parameter.is_lazy(tensor)
    ]
    try:
        with eval_mode(module):
            yield
    finally:
        for layer, name, tensor, values in saved:
            if getattr(layer, name) is not tensor:
                setattr(layer, name, tensor)
            if not _torch().equal(tensor, values):
                tensor.data = values
