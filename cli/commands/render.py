"""render: a GIF of one cycle, or of the transition."""

import argparse
import io

from PIL import Image

from lorentz_gym.agents.scoring.score import evaluate_policy
from lorentz_gym.cli.inputs import entry_of, new_file, system_of
from lorentz_gym.cli.output import Output, status_line
from lorentz_gym.envs.rendering import renderer_for
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.reports.playback import snapshots
from lorentz_gym.runtime.files import write_atomically

_PARTICLES, _MOST_FRAMES, _MILLISECONDS = 8192, 120, 50


def run(args: argparse.Namespace) -> Output:
    system, entry = entry_of(args.file, system_of(args), args.clip)
    path, frames = new_file(args.out), []
    protocol = (
        entry
        if isinstance(entry, Protocol)
        else evaluate_policy(system, entry, entry.observation_mode)[1]
    )
    with status_line() as progress:
        for time, control, positions in snapshots(system, protocol, _PARTICLES, _MOST_FRAMES):
            frames.append(Image.fromarray(renderer_for(system).frame(positions, control, time)))
            progress(f"frame {len(frames)}")
    frames[0].save(
        gif := io.BytesIO(),
        "GIF",
        save_all=True,
        append_images=frames[1:],
        duration=_MILLISECONDS,
        loop=0,
    )
    write_atomically(path, gif.getvalue())
    return Output(
        {"file": str(path), "frames": len(frames)}, f"Wrote {len(frames)} frames to {path}"
    )
