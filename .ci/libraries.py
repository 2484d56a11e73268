"""Tianshou's PPO and a TorchRL collector must run on every task as they are installed: `make test-libraries`."""

import gymnasium as gym
import torch
from tensordict import TensorDictBase
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic, ContinuousCritic
from torchrl.collectors import Collector as TorchRLCollector
from torchrl.envs import GymEnv
from torchrl.envs.utils import check_env_specs

from cclqr_gym.benchmark import evaluate_agent
from cclqr_gym.problem.files.loading import TASK_IDS


def tianshou_ppo(task: str, steps: int) -> torch.nn.Module:
    env = gym.make(task)
    nets = [Net(state_shape=env.observation_space.shape, hidden_sizes=[64, 64]) for _ in range(2)]
    actor = ContinuousActorProbabilistic(preprocess_net=nets[0], action_shape=env.action_space.shape, unbounded=True)
    policy = ProbabilisticActorPolicy(
        actor=actor,
        dist_fn=lambda parameters: torch.distributions.Independent(torch.distributions.Normal(*parameters), 1),
        action_space=env.action_space,
    )
    ppo = PPO(policy=policy, critic=ContinuousCritic(preprocess_net=nets[1]), optim=AdamOptimizerFactory(lr=3e-4))
    envs = DummyVectorEnv([lambda: gym.make(task)] * 8)
    envs.seed(0)
    settings = OnPolicyTrainerParams(
        training_collector=Collector(ppo, envs, VectorReplayBuffer(2048, 8)),
        max_epochs=1,
        epoch_num_steps=steps,
        collection_step_num_env_steps=2048,
        update_step_num_repetitions=10 if steps > 2048 else 1,
        show_progress=False,
        verbose=False,
    )
    ppo.run_training(settings)
    return actor


def torchrl_collects(env: GymEnv) -> TensorDictBase:
    check_env_specs(env)
    collector = TorchRLCollector(env, None, frames_per_batch=420, total_frames=420)
    (batch,) = list(collector)
    collector.shutdown()
    assert batch["next", "truncated"].sum() == 2
    return batch


if __name__ == "__main__":
    torch.manual_seed(0)
    for task in TASK_IDS.values():
        tianshou_ppo(task, 2048)
        assert torchrl_collects(GymEnv(task).auto_register_info_dict())["next", "quadratic_cost"].max() > 0
        print(task, "runs")
    torchrl_collects(GymEnv("cclqr/UAV-v0", num_envs=2))
    actor = tianshou_ppo("cclqr/UAV-v0", 40_000)
    found = evaluate_agent(lambda seen: actor(seen[None])[0][0][0], gym.make("cclqr/UAV-v0"), 20_000)
    print(found)
    assert found.gap < 1  # a zero action's is 3.1
