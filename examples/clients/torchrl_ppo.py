"""TorchRL's PPO loss on the natively batched environment."""

import gymnasium as gym
import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torch.distributions import Independent, Normal
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE
from verdict import report

import lorentz_gym


def gaussian(loc, scale):
    return Independent(Normal(loc, scale / 3), 1)


def main():
    # TorchRL refuses Gymnasium's default, which resets on the next step.
    env = GymWrapper(gym.make_vec("LorentzGym/Ring-v0", num_envs=64, autoreset_mode="SameStep"))
    env.set_seed(0)
    mean = MLP(10, 2, num_cells=[64, 64])
    network = torch.nn.Sequential(mean, AddStateIndependentNormalScale(2))
    actor = ProbabilisticActor(
        TensorDictModule(network, ["observation"], ["loc", "scale"]),
        in_keys=["loc", "scale"],
        distribution_class=gaussian,
        default_interaction_type="random",
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(10, 1, num_cells=[64, 64]), in_keys=["observation"])
    advantage = GAE(gamma=0.98, lmbda=0.95, value_network=critic, average_gae=True)
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
    optimiser = torch.optim.Adam(loss.parameters(), 1e-3)

    def policy(observation):
        return mean(torch.tensor(observation)).detach().numpy()

    before = lorentz_gym.score_policy("Ring", policy).score
    for _ in range(12):
        with torch.no_grad():
            batch = advantage(env.rollout(128, actor, break_when_any_done=False)).reshape(-1)
        for _ in range(5):
            for rows in torch.randperm(len(batch)).split(512):
                terms = loss(batch[rows])
                optimiser.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"]).backward()
                optimiser.step()
    report("TorchRL", policy, before)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    main()
