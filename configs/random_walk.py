from torch import Tensor


def step(i: int, x: Tensor, z: Tensor) -> Tensor:
    return x + z
