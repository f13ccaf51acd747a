"""Follow the value, score and skill of a Stable-Baselines3 model while it learns."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from lorentz_gym.agents.scoring.score import Score, score_policy
from lorentz_gym.runtime.errors import require_count


class ScoreCallback(BaseCallback):
    """Scores the model now and then, and logs `eval/skill`, `eval/score` and `eval/value`.

    The model is scored before training, at intervals, and at the end. That happens in a separate
    environment with copies of its wrappers, and changes nothing in its training. Scores along the
    way are good to about four digits, and the last is that of `score_policy`.

    Args:
        system: What to score on. By default it is the training environment's system.
        every: The number of environment steps between scores, summed over the batch.
        wrappers: As for `score_policy`. By default they are those of the training environment.
        verbose: With 1, each score is also printed.

    Attributes:
        history: Each `Score` so far, by the number of steps at which it was taken.

    Example:
        >>> callback = ScoreCallback(every=20_000)
        >>> model.learn(100_000, callback=callback)
        >>> {steps: result.skill for steps, result in callback.history.items()}
    """

    def __init__(
        self, system: Any = None, *, every: int = 20_000, wrappers: Any = None, verbose: int = 0
    ) -> None:
        super().__init__(verbose)
        self._system, self._wrappers = system, wrappers
        self._every, self._last = require_count("every", every), 0
        self.history: dict[int, Score] = {}

    def _on_training_start(self) -> None:
        self._score(precise=False)  # so a model that would be refused is refused before it trains

    def _on_step(self) -> bool:
        if self.num_timesteps // self._every > self._last // self._every:
            self._score(precise=False)
        return True

    def _on_training_end(self) -> None:
        self._score(precise=True)

    def _score(self, precise: bool) -> None:
        system = self.training_env if self._system is None else self._system
        result = score_policy(system, self.model, wrappers=self._wrappers, precise=precise)
        self._last = steps = self.model.num_timesteps
        self.history[steps] = result
        for name in ("skill", "score", "value"):
            if (figure := getattr(result, name)) is not None:
                self.logger.record(f"eval/{name}", figure)
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)
        if self.verbose:
            print(f"{steps:,} steps: {result}")
