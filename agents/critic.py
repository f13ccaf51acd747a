"""A critic for PPO that also sees the products of pairs of observations."""

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn


class _WithProducts(nn.Module):
    def __init__(self, network: nn.Module, inputs: int) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("pairs", torch.triu_indices(inputs, inputs), persistent=False)

    def forward(self, observations: Tensor) -> Tensor:
        first, second = self.get_buffer("pairs")
        products = observations[:, first] * observations[:, second]
        return torch.cat([self.network(observations), GAIN * products], dim=1)

import os
GAIN=float(os.environ.get("GAIN",3))
class QuadraticCriticPolicy(ActorCriticPolicy):
    """Stored energy is bilinear in control and moments, which a small network learns poorly."""

    def _build_mlp_extractor(self) -> None:
        super()._build_mlp_extractor()
        extractor, inputs = self.mlp_extractor, self.features_dim
        extractor.value_net = nn.Sequential(_WithProducts(extractor.value_net, inputs))
        extractor.latent_dim_vf += inputs * (inputs + 1) // 2

    def _build(self, lr_schedule) -> None:
        super()._build(lr_schedule)
        self.value_net.weight.data *= 0.01
