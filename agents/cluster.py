"""Run a sweep's jobs on Ray. Runs travel as bytes, so no disk need be shared."""

import contextlib
import site
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType

from lorentz_gym.agents import runs
from lorentz_gym.agents.sweep import RETRIES, Job, Runner, run_job
from lorentz_gym.runtime.cache import cache_folder
from lorentz_gym.runtime.environ import with_variables
from lorentz_gym.runtime.errors import InputError, LorentzGymError
from lorentz_gym.runtime.files import output_folder, write_atomically

# The description marks a run as finished, so it is written last.
_FILES = (runs.CHECKPOINT, runs.METRICS, runs.PROTOCOL, runs.DESCRIPTION)
_QUIET = {"RAY_USAGE_STATS_ENABLED": "0"}


def _import_ray() -> ModuleType:
    try:
        import ray
    except ImportError:
        raise InputError(
            "Ray is not installed. Install the package with its 'ray' extra."
        ) from None
    return ray


@contextlib.contextmanager
def loopback_ray(cpus: int) -> Iterator[str]:
    """Start a private Ray instance that talks to nothing outside this machine. Yields its address.

    Enter it before anything imports Ray, which reads some of these settings on import.
    """
    with tempfile.TemporaryDirectory() as home:
        # Even with usage reports and dashboard off, Ray asks the clouds' metadata addresses which
        # cloud it is on, unless it finds this file in the home folder.
        (Path(home) / "ray_bootstrap_config.yaml").write_text("{}\n")
        settings = _QUIET | {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on every platform: use the loopback address
            "HOME": home,
            "PYTHONUSERBASE": site.getuserbase(),
            "LORENTZ_GYM_CACHE": str(cache_folder("kernels").parent),
        }
        with with_variables(settings):
            ray = _import_ray()
            context = ray.init(
                "local",
                num_cpus=cpus,
                num_gpus=0,
                include_dashboard=False,
                object_store_memory=2**28,
                logging_level="error",
                _node_ip_address="127.0.0.1",
            )
            try:
                yield context.address_info["gcs_address"]
            finally:
                ray.shutdown()


@contextlib.contextmanager
def ray_runner(address: str, cpus: int) -> Iterator[tuple[Runner, int]]:
    """A runner on the cluster at `address`, and its number of cores. "local" starts one."""
    with contextlib.ExitStack() as stack:
        if address == "local":
            stack.enter_context(loopback_ray(cpus))
        else:
            stack.enter_context(with_variables(_QUIET))
            try:
                _import_ray().init(address, logging_level="error")
            except (ConnectionError, ValueError) as error:
                raise InputError(
                    f"No Ray cluster answers at {address!r}: {error} Check the address."
                ) from None
            stack.callback(_import_ray().shutdown)
        ray = _import_ray()
        task = ray.remote(num_cpus=1, max_retries=RETRIES, max_calls=1)(_run_elsewhere)

        def run(job: Job, folder: Path) -> None:
            files, failure = ray.get(task.remote(job, _packed(folder)))
            _unpack(files, output_folder(folder))
            if failure:
                raise LorentzGymError(failure)

        yield run, max(1, int(ray.cluster_resources().get("CPU", 1)))


def _packed(folder: Path) -> dict[str, bytes]:
    return {name: (folder / name).read_bytes() for name in _FILES if (folder / name).exists()}


def _unpack(files: Mapping[str, bytes], folder: Path) -> None:
    for name in _FILES:
        if name in files:
            write_atomically(folder / name, files[name])


def _run_elsewhere(job: Job, files: Mapping[str, bytes]) -> tuple[dict[str, bytes], str]:
    """On a worker: the run's files, and what went wrong, if anything did."""
    with tempfile.TemporaryDirectory() as name:
        _unpack(files, folder := Path(name))
        try:
            run_job(job, folder)
        except LorentzGymError as error:
            return _packed(folder), str(error)
        return _packed(folder), ""
