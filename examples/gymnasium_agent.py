"""Improve on the devices' own rules by random search, in the Gymnasium environment.

python examples/gymnasium_agent.py

The agent holds one action for the whole episode, and keeps a random change to it if the return
rises. Any library that takes a Gymnasium environment can train a real policy in its place.
"""

import gymnasium
import numpy as np


def episode_return(env: gymnasium.Env, action: np.ndarray) -> float:
    """Run one episode with the same action at every step, and return the sum of its rewards."""
    env.reset()
    total, terminated = 0.0, False
    while not terminated:
        _, reward, terminated, _, _ = env.step(action)
        total += reward
    return total


# With this much PV, the devices' own rules break the feeder's limits.
settings = {"fleet.pv_percent": 140}
env = gymnasium.make(
    "cosim.adapters.gymnasium_env:cosim/Feeder-v0", study="tiny", settings=settings
)
rng = np.random.default_rng(1)
best_action = np.zeros(env.action_space.shape, np.float32)
best_return = episode_return(env, best_action)
print(f"Return with the devices' own rules: {best_return:.2f}")

for _ in range(10):
    action = (best_action + rng.normal(0, 0.3, best_action.shape)).clip(-1, 1).astype(np.float32)
    total = episode_return(env, action)
    if total > best_return:
        best_action, best_return = action, total
print(f"Return with the best action found: {best_return:.2f}")
env.close()
