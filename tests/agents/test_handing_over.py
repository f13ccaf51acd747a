"""The ways in which people hand over a policy. Each is scored as it was trained, or is refused.

The second route to every value is the user's own loop, in `own_loop`.
"""

import collections
import functools
import itertools
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import lorentz_gym
from lorentz_gym import InputError, Protocol, SB3VecEnv, ScoreCallback, score_policy
from lorentz_gym.agents.scoring.evaluation import evaluate_policy
from lorentz_gym.theory_baselines import feedback_optimum
from support import ODD, assert_within_errors, circle

KEYWORDS = {"steps": 8, "dt": 0.1, **ODD}
TRAP_ID = "LorentzGym/MovingTrap-v0"
TRAP = lorentz_gym.load_system("MovingTrap", **KEYWORDS)
RING = lorentz_gym.load_system("Ring", **KEYWORDS)
RAMP = np.linspace(-0.2, 0.4, 8)[:, None]
RAMP_VALUE = lorentz_gym.evaluate_protocol(
    TRAP, Protocol(TRAP.controls.from_action(RAMP), TRAP.dt), split=False
).value


def evaluate(system, policy, **options):
    return evaluate_policy(system, policy, **options).evaluation


def trap(**keywords):
    return gym.make(TRAP_ID, **{"backend": "density", **KEYWORDS, **keywords})


def own_loop(env, policy):
    (observation, _), total, over = env.reset(seed=0), 0.0, False
    while not over:
        observation, reward, over, _, _ = env.step(policy(observation))
        total += reward
    return total


def own_sb3_loop(venv, model):
    venv.training = False
    observations, total = venv.reset(), 0.0
    for _ in range(8):
        observations, _, _, infos = venv.step(model.predict(observations, deterministic=True)[0])
        total += infos[0]["w_out"]
    return total


def trained(env, algorithm=PPO, **options):
    """A model whose actions depend strongly on what it sees."""
    quick = {"n_steps": 16, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 100}
    model = algorithm(
        "MlpPolicy", env, batch_size=16, seed=0, policy_kwargs={"net_arch": [8]}, **quick
    )
    model.learn(32, **options)
    if algorithm is PPO:
        model.policy.action_net.weight.data *= 50
    return model


# Every one of these plays RAMP from memory, and never looks at the observation.


def with_a_closure():
    step = 0

    def policy(observation):
        nonlocal step
        step += 1
        return RAMP[step - 1]

    return policy


_CALLS = 0


def _counting_globally(observation):
    global _CALLS
    _CALLS += 1
    return RAMP[_CALLS - 1]


def with_a_global():
    globals()["_CALLS"] = 0
    return _counting_globally


def with_an_iterator():
    actions = iter(RAMP.tolist())
    return lambda observation: next(actions)


def with_a_default():
    return lambda observation, state=collections.deque(RAMP): state.popleft()


class Counter:
    def __init__(self):
        self.step = np.zeros(1, int)

    def act(self, observation):
        self.step += 1
        return RAMP[self.step[0] - 1]


class PredictsOne(Counter):
    def predict(self, observation):
        return self.act(observation)


class Resettable:
    def reset(self):
        self.actions = (action for action in RAMP)

    def __call__(self, observation):
        return next(self.actions)


class Recurrent:
    def predict(self, observations, **keywords):
        assert keywords["deterministic"]
        assert keywords["episode_start"].tolist() == [keywords["state"] is None]
        step = keywords["state"] or 0
        return np.tile(RAMP[step], (len(observations), 1)), step + 1


class RecurrentModule(torch.nn.Module):
    def forward(self, observations, hidden=None):
        hidden = torch.zeros(1, dtype=torch.long) if hidden is None else hidden + 1
        return torch.tensor(RAMP)[hidden], hidden


class ModuleWithMemory(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("step", torch.tensor(-1))

    def forward(self, observation):
        self.step += 1
        return torch.tensor(RAMP)[self.step].expand(*observation.shape[:-1], 1)


@pytest.mark.parametrize(
    "make",
    [
        with_a_closure,
        with_a_global,
        with_an_iterator,
        with_a_default,
        lambda: Counter().act,
        lambda: functools.partial(Counter.act, Counter()),
        PredictsOne,
        Resettable,
        Recurrent,
        lambda: Recurrent().predict,
        RecurrentModule,
        ModuleWithMemory,
    ],
)
def test_every_episode_has_a_memory_of_its_own(make):
    exact = evaluate(TRAP, make())
    assert (exact.value, exact.stderr) == (pytest.approx(RAMP_VALUE, abs=1e-7), 0)
    sampled = evaluate(TRAP, make(), particles=4096)
    assert_within_errors(sampled.value, sampled.stderr, RAMP_VALUE, 1e-3)
    assert 0 < sampled.stderr < 0.05


@pytest.mark.parametrize("tail", [[], [RAMP[-1]] * 10_000])
def test_memory_that_cannot_be_copied_is_good_for_one_episode(tail):
    def make():
        actions = (action for action in [*RAMP, *tail])
        return lambda observation: next(actions)

    assert evaluate(TRAP, make()).value == pytest.approx(RAMP_VALUE)
    with pytest.raises(InputError, match=r"Give it a reset\(\) method"):
        evaluate(TRAP, make(), backend="particles")


def test_an_engine_with_memory_on_both_back_ends():
    protocol = circle(RING, 6.0)
    expected = lorentz_gym.evaluate_protocol(RING, protocol, split=False).value
    actions = itertools.cycle(RING.controls.action(protocol.controls))
    assert evaluate(RING, lambda _: next(actions)).value == pytest.approx(expected, abs=1e-6)
    sampled = evaluate(RING, lambda _: tuple(next(actions)), backend="particles")
    assert_within_errors(sampled.value, sampled.stderr, expected, 3e-3)


OWN_GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "noise",
    [
        lambda: np.random.normal(),  # noqa: NPY002
        lambda: random.gauss(0, 1),
        lambda: torch.randn(1).item(),
        lambda: OWN_GENERATOR.normal(),
    ],
)
def test_a_noisy_policy_has_its_mean_value_and_an_error(noise):
    """The value is quadratic in the actions, so its mean follows from second differences."""

    def value(actions):
        protocol = Protocol(TRAP.controls.from_action(actions), TRAP.dt)
        return lorentz_gym.evaluate_protocol(TRAP, protocol, split=False).value

    kicks = 0.1 * np.eye(8)[:, :, None]
    expected = (
        RAMP_VALUE + sum(value(RAMP + k) + value(RAMP - k) - 2 * RAMP_VALUE for k in kicks) / 2
    )
    ramp, before = with_a_closure(), (random.getstate(), torch.get_rng_state())
    result = evaluate(TRAP, lambda observation: ramp(observation) + 0.1 * noise())
    assert 0 < 8 * result.stderr < RAMP_VALUE - expected
    assert_within_errors(result.value, result.stderr, expected)
    assert random.getstate() == before[0] and torch.equal(torch.get_rng_state(), before[1])


def test_a_rarely_random_engine_has_an_error_and_a_seed_repeats_it():
    def greedy(observation):
        return observation[-2:] * (random.random() > 0.01)

    first, again, other = (evaluate(RING, greedy, seed=seed) for seed in (0, 0, 1))
    assert first.value == again.value != other.value and first.stderr > 0
    assert_within_errors(first.value, np.hypot(first.stderr, other.stderr), other.value)


def test_torch_modules_act_without_dropout_and_are_left_as_they_were():
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(4, 1), torch.nn.Dropout(), torch.nn.BatchNorm1d(1))
    result = evaluate(TRAP, net.double())
    assert net.training and result.stderr == 0
    net.float().eval()
    expected = own_loop(trap(), lambda o: net(torch.tensor(o)[None])[0].detach().numpy())
    assert result.value == pytest.approx(expected, rel=1e-5)

    def gaussian(observation):
        return torch.distributions.Normal(net(observation[None])[0], 0.1)

    assert evaluate(TRAP, gaussian).value == pytest.approx(expected, rel=1e-5)
    assert evaluate(TRAP, gaussian, deterministic=False).value < expected - 0.1


@pytest.mark.parametrize(
    "batch",
    [
        lambda: make_vec_env(trap, 2),
        lambda: SB3VecEnv(
            gym.make_vec(TRAP_ID, 2, autoreset_mode="SameStep", backend="density", **KEYWORDS)
        ),
    ],
)
def test_a_model_brings_its_normaliser_and_frame_stack(batch, tmp_path):
    venv = VecNormalize(VecFrameStack(batch(), 3))
    model = trained(venv)
    count = venv.obs_rms.count
    values = [evaluate(TRAP, model).value, evaluate(TRAP, model.predict).value]
    values.append(evaluate(venv, lambda o: model.predict(o, deterministic=True)).value)
    assert venv.training and venv.obs_rms.count == count
    model.save(tmp_path / "model"), venv.save(tmp_path / "statistics")
    loaded = PPO.load(tmp_path / "model")
    again = [
        lambda v: VecFrameStack(v, 3),
        functools.partial(VecNormalize.load, tmp_path / "statistics"),
    ]
    values += [evaluate(TRAP, loaded, wrappers=given).value for given in (venv, again)]
    assert values == pytest.approx([own_sb3_loop(venv, model)] * 5, rel=1e-5)
    with pytest.raises(InputError, match="would get raw observations"):
        evaluate(TRAP, model, wrappers=again[0])


def test_state_dependent_exploration_is_drawn_for_each_episode():
    model = PPO("MlpPolicy", trap(), use_sde=True, policy_kwargs={"net_arch": [8]}, seed=0)
    noise = model.policy.action_dist.exploration_mat
    assert evaluate(TRAP, lambda observation: model.predict(observation)[0]).stderr > 0.01
    assert model.policy.action_dist.exploration_mat is noise


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_model_without_its_normaliser_is_refused(algorithm, tmp_path):
    model = trained(VecNormalize(make_vec_env(trap, 2)), algorithm)
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="such as VecNormalize"):
        evaluate(TRAP, algorithm.load(tmp_path / "model"))
    with pytest.raises(InputError, match="would get raw observations"):
        evaluate(TRAP, lambda o: model.predict(o, deterministic=True)[0])
    with pytest.raises(InputError, match="none of the statistics"):
        evaluate(TRAP, model, wrappers=VecNormalize)
    with pytest.raises(InputError, match="would get raw observations"):
        evaluate(trap(), algorithm.load(tmp_path / "model"))
    assert evaluate(trap(), model).value == evaluate(TRAP, model).value
    by_hand = evaluate(
        TRAP, lambda o: model.predict(model.env.normalize_obs(o), deterministic=True)
    )
    assert by_hand.value == pytest.approx(evaluate(TRAP, model).value, rel=1e-5)
    # Normalised rewards alone leave the policy's inputs as they are.
    model = trained(VecNormalize(make_vec_env(trap, 2), norm_obs=False), algorithm)
    model.save(tmp_path / "model")
    loaded = evaluate(TRAP, algorithm.load(tmp_path / "model"))
    assert loaded.value == pytest.approx(own_sb3_loop(model.env, model), rel=1e-5)


class Repeat(gym.Wrapper):
    def step(self, action):
        steps = [self.env.step(action)]
        while len(steps) < 3 and not steps[-1][2]:
            steps.append(self.env.step(action))
        return steps[-1][0], sum(step[1] for step in steps), *steps[-1][2:]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.FrameStackObservation(env, 3),
        lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(4)),
        lambda env: wrappers.DelayObservation(wrappers.ClipAction(env), 2),
        lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 8), normalize_time=True),
        Repeat,
    ],
)
def test_gymnasiums_wrappers_as_functions_and_as_the_environment(wrap):
    def policy(observation):
        return np.float32([0.5 + 0.3 * np.tanh(observation.mean())])

    expected = own_loop(wrap(trap()), policy)
    assert expected != pytest.approx(own_loop(trap(), policy), rel=1e-3)
    assert evaluate(TRAP, policy, wrappers=wrap).value == pytest.approx(expected)
    assert evaluate(wrap(trap()), policy).value == pytest.approx(expected)


@pytest.mark.parametrize("batch", [False, True])
def test_gymnasiums_normaliser_is_frozen_and_rewards_stay_raw(batch):
    kind = wrappers.vector if batch else wrappers
    inner = kind.NormalizeObservation(gym.make_vec(TRAP_ID, 3, **KEYWORDS) if batch else trap())
    env = kind.NormalizeReward(inner)
    env.reset(seed=0)
    for _ in range(7):
        env.step(np.full(env.action_space.shape, 0.4, np.float32))
    mean, spread, count = inner.obs_rms.mean, np.sqrt(inner.obs_rms.var + 1e-8), inner.obs_rms.count

    def policy(observation):
        return np.float32(0.2 * np.tanh(observation[-1:]))

    expected = own_loop(trap(), lambda observation: policy((observation - mean) / spread))
    assert evaluate(TRAP, policy, wrappers=env).value == pytest.approx(expected, rel=1e-5)
    assert inner.update_running_mean and inner.obs_rms.count == count


def test_keywords_come_from_a_registered_id_and_from_the_models_environment(monkeypatch):
    monkeypatch.setattr(gym.envs.registration, "registry", dict(gym.registry))
    lorentz_gym.register("Lab/Clock-v0", "MovingTrap", observation="clock", cycles=2, **KEYWORDS)
    assert lorentz_gym.load_system("Lab/Clock-v0") == TRAP
    result = evaluate("Lab/Clock-v0", lambda clock: 0.3 * clock)
    assert result.value == pytest.approx(own_loop(trap(), lambda o: 0.3 * o[-1:]))
    lorentz_gym.register("Lab/Demon-v0", "MovingTrap", particles=1, **KEYWORDS)
    watched = [
        score_policy("Lab/Demon-v0", lambda o: [0.1 * o[0]]),
        score_policy(TRAP, lambda o: [0.1 * o[0]], particles=1),
        score_policy(TRAP, trained(gym.make("Lab/Demon-v0"))),
    ]
    assert watched[0].value == watched[1].value
    assert all(s.best == feedback_optimum(TRAP).value and s.stderr > 0.05 for s in watched)
    assert evaluate(TRAP, trained(trap(backend="particles", observation="clock"))).stderr == 0


def test_a_model_on_other_parameters_keeps_its_scales_and_is_warned_of():
    model, env = trained(trap()), trap()
    env.unwrapped.distance = 40
    expected = own_loop(env, lambda o: model.predict(o, deterministic=True)[0])
    with pytest.warns(UserWarning, match="was trained on"):
        assert evaluate(TRAP.with_parameters(distance=40), model).value == pytest.approx(expected)
    assert evaluate(env, model).value == pytest.approx(expected)


class Randomised(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"kT": 2})


@pytest.mark.parametrize(
    ("system", "policy", "options", "message"),
    [
        (TRAP, torch.nn.Linear(12, 1), {}, "any `wrappers` that it was trained under"),
        (TRAP, lambda o, action=None: (o[:1], o[:1]), {}, "returns 2 things"),
        (TRAP, lambda o: o[:2], {}, r"shape \(2,\)"),
        (TRAP, lambda o: None, {}, "must be numbers"),
        (TRAP, lambda o: [np.nan], {}, "NaN"),
        (TRAP, Counter, {}, "Give an instance"),
        (TRAP, abs, {"particles": 1, "backend": "density"}, "Leave one of them out"),
        (TRAP, abs, {"wrappers": wrappers.NormalizeObservation}, "none of the statistics"),
        (TRAP, abs, {"wrappers": Randomised}, "changes the system's parameters"),
        (TRAP, abs, {"wrappers": lambda env: trap()}, "does not wrap"),
        (TRAP, abs, {"wrappers": "stack"}, "neither a function nor"),
        (RING, lambda o, a=iter(np.zeros((9, 2))): next(a), {}, "many cycles of an engine"),  # noqa: B008
    ],
)
def test_what_cannot_be_scored_is_refused_with_the_cause(system, policy, options, message):
    with pytest.raises(InputError, match=message):
        score_policy(system, policy, **options)


def test_the_callback_logs_the_score_and_leaves_training_as_it_was():
    def make():
        return VecNormalize(make_vec_env(TRAP_ID, 2))

    callback, logged = ScoreCallback(every=16), []
    callback._on_rollout_start = lambda: setattr(
        callback.logger, "dump", lambda step: logged.append(dict(callback.logger.name_to_value))
    )
    watched, alone = trained(make(), callback=callback), trained(make())
    for one, other in zip(watched.policy.parameters(), alone.policy.parameters(), strict=True):
        assert torch.equal(one, other)
    assert list(callback.history) == [0, 16, 32]
    watched.policy.action_net.weight.data /= 50
    last = score_policy("MovingTrap", watched)
    for name in ("value", "score", "skill"):
        assert logged[-1][f"eval/{name}"] == pytest.approx(getattr(last, name), abs=1e-5)
