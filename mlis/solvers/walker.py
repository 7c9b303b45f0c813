"""Stepping a batch of a chain's paths: compiled where that is possible, and else in torch."""

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mlis.expressions.program import Program
from mlis.expressions.scalars import CannotUnrollError
from mlis.solvers.chain import FATE, SCORE, STEP, Chain, Fate
from mlis.solvers.noise import keyed_normals
from mlis.solvers.system import STATE

if TYPE_CHECKING:
    from mlis.solvers.compiled.chain_kernel import ChainKernel

_log = logging.getLogger(__name__)


class Walker:
    """Tensors have the batch last. `graph`, if given, is the same chain in a form that may compile."""

    def __init__(self, chain: Chain, graph: Chain | None) -> None:
        self._chain, self._graph = chain, graph
        self._start, self._step = Program([chain.start]), Program([chain.step])
        self._kernels: dict[bool, ChainKernel] = {}

    def start(self, parameters: Mapping[str, Tensor], size: int, device: torch.device) -> Tensor:
        return self._start(parameters)[0].to(device).expand(-1, size)

    def walk(
        self,
        parameters: Mapping[str, Tensor],
        state: Tensor,
        noise: Tensor | np.ndarray,
        last_step: np.ndarray,
        level: float = np.inf,
    ) -> Tensor:
        """Step each path until its fate is known, it reaches its `last_step`, or its score passes `level`.

        The noise is an array of one key for each path, or a tensor of every normal in order, from step 0.
        """
        tensors = [state, *parameters.values(), *([noise] if isinstance(noise, Tensor) else [])]
        differentiated = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        last_step = np.asarray(last_step, dtype=np.float64)
        if (
            state.device.type == "cpu"
            and not differentiated
            and (kernel := self._kernel(isinstance(noise, np.ndarray)))
        ):
            source = noise.detach().numpy() if isinstance(noise, Tensor) else noise
            return kernel(parameters, state.detach(), source, last_step, level)

        draws, limit = self._chain.draws, torch.tensor(last_step, device=state.device)
        given = iter(noise.split(draws)) if isinstance(noise, Tensor) else None
        while len(
            rows := ((state[FATE] == Fate.RUNNING) & (state[STEP] < limit) & (state[SCORE] <= level)).nonzero()[:, 0]
        ):
            some = state[:, rows]
            if given is not None:
                normals = next(given)[:, rows]
            else:
                keys, steps = np.asarray(noise)[rows.cpu().numpy()], some[STEP].detach().cpu().numpy()
                normals = torch.tensor(keyed_normals(keys, steps, draws), device=state.device)
            values = {name: value[..., rows] for name, value in parameters.items()} | {
                STATE: torch.cat([some, normals])
            }
            state = state.index_copy(1, rows, self._step(values)[0])
        return state

    def _kernel(self, keyed: bool) -> "ChainKernel | None":
        if self._graph is not None and keyed not in self._kernels:
            from mlis.solvers.compiled.chain_kernel import ChainKernel  # loads LLVM

            try:
                self._kernels[keyed] = ChainKernel(self._graph, keyed)
            except CannotUnrollError as reason:
                _log.warning("The process is stepped in torch, not compiled, because %s.", reason)
                self._graph = None
        return self._kernels.get(keyed)
