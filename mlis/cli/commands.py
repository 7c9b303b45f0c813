"""The subcommands and their options."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from mlis._version import __version__
from mlis.cli.console import NOT_OK, exit_statuses, output_reserved
from mlis.config import examples as shipped
from mlis.errors import InputError, choices

_PATH = click.Path(path_type=Path)


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with exit_statuses():
            return super().invoke(ctx)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="mlis")
def main() -> None:
    """How likely is this model to fail? Rare-event probabilities with error bars that can be trusted.

    Try: mlis estimate lotka_volterra
    """


def _options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


_problem_options = _options(
    click.argument("config"),
    click.argument("overrides", nargs=-1, metavar="[KEY.PATH=VALUE]..."),
    click.option("--method", metavar="NAME", help="In place of the file's. See `mlis methods`."),
    click.option("--budget", metavar="N", help="The most model runs, training included."),
    click.option("--seed", metavar="N", help="The same seed gives the same result."),
)
_run_options = _options(
    click.option("--out", type=_PATH, metavar="DIR", help="The run's folder. By default a new one under runs/."),
    click.option(
        "--workers",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Threads for ODEs and processes. By default all cores.",
    ),
    click.option("--device", metavar="DEVICE", help="cpu, cuda or cuda:N. By default CUDA if there is one."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, and nothing else."),
    click.option("--strict", is_flag=True, help="Exit with status 3 unless the result is ok."),
)


def _run_and_print(as_json: bool, strict: bool, **request: Any) -> None:
    from mlis.cli.jobs import run

    with output_reserved():
        result = run(**request)
    click.echo(result.to_json() if as_json else str(result))
    if strict and result.status != "ok":
        raise SystemExit(NOT_OK)


@main.command()
@_problem_options
@click.option("--checkpoint", type=_PATH, metavar="FILE", help="Use this trained map, and only sample.")
@click.option("--half-step", is_flag=True, help="For an SDE: spend half the budget on a check at half the step.")
@_run_options
def estimate(**options: Any) -> None:
    """Estimate the probability of a problem's event.

    CONFIG is a problem file, or the name of an example. Arguments such as inputs.load.std=3 change it.
    """
    _run_and_print(training=False, **options)


@main.command()
@_problem_options
@click.option("--checkpoint", type=_PATH, metavar="FILE", help="Where to write it. By default checkpoints/CONFIG.pt.")
@_run_options
def train(**options: Any) -> None:
    """Train an inverse map and save it for later estimates.

    What is left of the budget goes to an estimate, which shows how good the map is.
    """
    _run_and_print(training=True, **options)


@main.command()
@_problem_options
@click.option("--run", "run_once", is_flag=True, help="Also run the model once, at the inputs' medians.")
def check(**options: Any) -> None:
    """Read a problem and say what it means, without running the model."""
    from mlis.cli.jobs import describe

    with output_reserved():
        text = describe(**options)
    click.echo(text)


@main.command()
def methods() -> None:
    """List the methods and their settings."""
    from mlis.methods.registry import METHODS

    for name, method in METHODS.items():
        click.echo(f"{name:<19}{str(method.__doc__).splitlines()[0]}")
        if method.model_fields:
            click.echo(f"{'':<19}Settings: {', '.join(method.model_fields)}")


@main.command()
@click.argument("name", required=False)
@click.argument("destination", type=_PATH, required=False)
def examples(name: str | None, destination: Path | None) -> None:
    """List the examples, or copy the one called NAME to DESTINATION (by default, here)."""
    known = shipped.examples()
    if name is None:
        for stem, path in known.items():
            click.echo(f"{stem:<26}{shipped.summary(path)}")
        return
    if name not in known:
        raise InputError(f"there is no example '{name}'. {choices(name, known)}")
    for copy in shipped.copy_out(known[name], destination or Path()):
        click.echo(f"Wrote {copy}")
